// The model and its reference along the path, and at the operating point, that the reader chooses.
"use strict";

const SLIDER_STEPS = 100;
const GAIN_POINTS = 41;
const STYLES = {
  model: { name: "Model", color: COLORS.model, symbol: "x-thin", dash: "solid" },
  candidate: { name: "Candidate", color: COLORS.simulated, symbol: "square-open", dash: "dot" },
  reference: { name: "Reference", color: COLORS.reference, symbol: "circle-open", dash: "dash" },
};

class Explorer {
  #views = []; // the model, and those that it is compared with
  #sliders = new Map();
  #chosen = new Map(); // the reader's values by signal, which outlast new models and their ranges
  #functions = new FunctionCurves();
  #inAlarm = false;
  #readerChose = false; // a path, since the alarm began

  // `onPath` is called when the input or output changes.
  constructor(onPath = () => {}) {
    this.onPath = onPath;
    for (const id of ["input", "output"]) {
      byId(id).onchange = () => {
        this.#readerChose = true;
        this.#draw();
        onPath();
      };
    }
    byId("against").onchange = () => this.#draw();
  }

  get path() {
    return { input: byId("input").value, output: byId("output").value };
  }

  // `given` has models by the keys of STYLES. `suspects` is null, or in an alarm its channels, likeliest first.
  show(given, suspects = null) {
    const model = given.model ?? given.candidate;
    const channelsOf = (m) => JSON.stringify([m.inputs, m.outputs]);
    const roles = Object.keys(STYLES).filter(
      (role) => given[role] && channelsOf(given[role]) === channelsOf(model),
    );
    const ranges = new Map(roles.toReversed().flatMap((role) => given[role].signal_ranges));
    const before = JSON.stringify(this.path);
    this.#views = roles
      .map((role) => Object.assign(new Scheduled(given[role], ranges), { style: STYLES[role] }))
      .filter((view, i) => !i || view.order <= MOST_STATES);
    setOptions(byId("input"), model.inputs);
    setOptions(byId("output"), model.outputs);
    setOptions(byId("against"), this.#views[0].signals);
    byId("path").hidden = !model.inputs.length;
    byId("against").hidden = !this.#views[0].signals.length;
    this.#placeSliders();
    if (suspects && !this.#inAlarm) this.#readerChose = false;
    this.#inAlarm = Boolean(suspects);
    if (suspects && !this.#readerChose) this.#openOn(suspects);
    this.#draw();
    if (JSON.stringify(this.path) !== before) this.onPath();
  }

  #placeSliders() {
    // Where both give a signal's range, the model's counts.
    const signals = [...new Set(this.#views.flatMap((view) => view.signals))];
    const rangeOf = (name) => this.#views.find((view) => view.signals.includes(name)).ranges.get(name);
    if (JSON.stringify(signals) !== JSON.stringify([...this.#sliders.keys()])) {
      this.#sliders = new Map(signals.map((name) => [name, this.#newSlider(name)]));
      byId("sliders").replaceChildren(...[...this.#sliders.values()].map(({ node }) => node));
    }
    for (const [name, slider] of this.#sliders) slider.range = rangeOf(name);
  }

  #newSlider(name) {
    const input = element("input", { type: "range", max: SLIDER_STEPS, ariaLabel: name });
    const readout = element("output");
    const slider = { input, readout, node: element("label", {}, element("code", {}, name), readout, input) };
    input.oninput = () => {
      const [low, high] = slider.range;
      this.#chosen.set(name, low + ((high - low) * input.valueAsNumber) / SLIDER_STEPS);
      this.#draw();
    };
    return slider;
  }

  #values() {
    return new Map(
      [...this.#sliders].map(([name, { range }]) => [name, this.#chosen.get(name) ?? middle(range)]),
    );
  }

  // The named input or output, with the partner for which the model is furthest from the reference.
  #openOn(suspects) {
    const { model, ranges, order } = this.#views[0];
    const candidates = (names) => {
      const named = suspects.find((name) => names.includes(name));
      return [...names.keys()].filter((i) => named === undefined || names[i] === named);
    };
    const [system, reference] =
      order > MOST_STATES ? [] : this.#views.map((view) => view.at(this.#values()).system);
    const span = (name) => (ranges.has(name) ? ranges.get(name)[1] - ranges.get(name)[0] : 1);
    // In noise levels of the output, for a move across the input's range. Until a new model has seen the
    // change the two agree, and the small share of the response itself then picks the strongest path.
    const gap = ([output, input]) => {
      if (!system) return 0;
      const gaps = [1e-3, 1e-2, 0.1, 1].map((angle) => {
        const [now, then] = [system, reference ?? system].map((s) => response(s, output, input, angle));
        return modulus(subtract(now, then)) + 1e-3 * modulus(now);
      });
      return (Math.max(...gaps) * span(model.inputs[input])) / (model.noise[output] || 1) || 0;
    };
    const pairs = candidates(model.outputs).flatMap((output) =>
      candidates(model.inputs).map((input) => [output, input]),
    );
    const gaps = pairs.map(gap);
    if (pairs.length)
      [byId("output").selectedIndex, byId("input").selectedIndex] = pairs[gaps.indexOf(Math.max(...gaps))];
  }

  #draw() {
    const values = this.#values();
    for (const [name, { input, readout, range }] of this.#sliders) {
      input.value = SLIDER_STEPS * ((values.get(name) - range[0]) / (range[1] - range[0]) || 0);
      input.ariaValueText = readout.value = formatNumber(values.get(name));
    }
    const [view] = this.#views;
    const { model } = view;
    const blank = (ids, text) => ids.forEach((id) => placeholder(id, text));
    if (view.order > MOST_STATES) {
      this.#describe(view, { system: null, p: [] });
      this.#functions.draw(model, view.ranges, values);
      return blank(["step", "gain-curve", "poles", "bode"], `Not drawn: the model has ${view.order} states.`);
    }
    const points = this.#views.map((each) => each.at(values));
    const systems = points.flatMap(({ system }, i) =>
      system
        ? [
            {
              system,
              poles: eigenvalues(system.A),
              sampleTime: this.#views[i].model.sample_time,
              ...this.#views[i].style,
            },
          ]
        : [],
    );
    const [output, input] = [byId("output").selectedIndex, byId("input").selectedIndex];
    this.#describe(view, points[0], systems[0]?.poles);
    this.#functions.draw(model, view.ranges, points[0].values);
    if (points[0].system) drawPoles(systems);
    else blank(["poles", "step", "bode"], "No linear model at this operating point.");
    if (input < 0) return blank(["step", "gain-curve", "bode"], "This model has no input.");
    this.#drawGains(values, steadyGain(points[0].system, output, input), output, input);
    if (!points[0].system) return;
    drawStep(systems, output, input, model.outputs[output]);
    drawBode(systems, output, input);
  }

  #drawGains(values, gain, output, input) {
    const signal = byId("against").value;
    if (!signal) return placeholder("gain-curve", `The gain is the same everywhere: ${formatNumber(gain)}.`);
    const x = spaced(this.#sliders.get(signal).range, GAIN_POINTS);
    const curves = this.#views.map((view) => ({
      ...view.style,
      x,
      gains: x.map((value) => steadyGain(view.at(new Map(values).set(signal, value)).system, output, input)),
    }));
    drawGainCurves(curves, signal, [values.get(signal), gain], `${output} ${input}`);
  }

  #describe({ model, linearised, selfScheduled, order }, { system, p, values, several }, poles) {
    const outside = outsideRange(model, p);
    const notes = [];
    const cautions = [];
    if (!model.scheduling.length) notes.push("This model has no scheduling: it is the same everywhere.");
    if (system && linearised) {
      const steady = model.outputs.map((name) => `${name} = ${formatNumber(values.get(name))}`);
      notes.push(`Linearised at the steady state ${steady.join(", ")}.`);
    }
    if (system) {
      const radius = Math.max(...poles.map(modulus));
      notes.push(
        `${radius < 1 ? "Stable" : "Not stable"} here: the largest pole has modulus ${formatNumber(radius)}.`,
      );
    } else if (order <= MOST_STATES) {
      cautions.push(
        linearised
          ? "No steady state with a finite slope was found here."
          : "The scheduling is not defined here.",
      );
    }
    if (selfScheduled && !linearised) {
      cautions.push(
        "The model is frozen, since it does not give its signals' ranges. It schedules itself, " +
          "so its response to a small move differs from these charts.",
      );
    }
    if (several) cautions.push("The model has other steady states here too.");
    if (outside.length) cautions.push(`Outside the fitted range of ${outside.join(", ")}.`);
    setText(byId("stability"), notes.join(" "));
    setNotice(byId("point-caution"), cautions.join(" "));
    setText(byId("poles-title"), linearised ? "Poles of the linearisation" : "Frozen poles");
  }
}
