// The model and its reference along the path, and at the operating point, that the reader chooses.
"use strict";

const SLIDER_STEPS = 100;
const GAIN_POINTS = 41;
const STYLES = {
  model: { name: "Model", color: COLORS.model, symbol: "x-thin", dash: "solid" },
  candidate: {
    name: "Candidate",
    color: COLORS.simulated,
    symbol: "square-open",
    dash: "dot",
    look: "dotted",
  },
  reference: {
    name: "Reference",
    color: COLORS.reference,
    symbol: "circle-open",
    dash: "dash",
    look: "dashed",
  },
};

class Explorer {
  #views = []; // the model, and those that it is compared with
  #sliders = new Map();
  #chosen = new Map(); // the reader's values by signal, which outlast new models and their ranges
  #points = []; // of each view, at the sliders
  #functions = new FunctionCurves();
  #inAlarm = false;
  #readerChose = false; // a path
  #opening = 0.5; // where in its range each slider stands until it is moved

  // `onPath` is called when the input or output changes.
  constructor(onPath = () => {}) {
    this.onPath = onPath;
    byId("input").onchange = byId("output").onchange = () => this.#notePath();
    byId("against").onchange = () => this.#drawPath();
  }

  #notePath() {
    this.#readerChose = true;
    this.#drawPath();
    this.onPath();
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
    this.#opening = this.#soundOpening();
    if (suspects && !this.#inAlarm && !this.#readerChose) this.#openOn(suspects);
    this.#inAlarm = Boolean(suspects);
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
    const input = element("input", {
      type: "range",
      max: SLIDER_STEPS,
      ariaLabel: name,
      autocomplete: "off",
    });
    const readout = element("output");
    const slider = { input, readout, node: element("label", {}, element("code", {}, name), readout, input) };
    input.oninput = () => {
      const [low, high] = slider.range;
      this.#chosen.set(name, low + ((high - low) * input.valueAsNumber) / SLIDER_STEPS);
      this.#draw();
    };
    return slider;
  }

  #values(share = this.#opening) {
    const unmoved = ([low, high]) => low * (1 - share) + high * share;
    return new Map(
      [...this.#sliders].map(([name, { range }]) => [name, this.#chosen.get(name) ?? unmoved(range)]),
    );
  }

  // The middle of the ranges, or the nearest point whose steady state lies among the measurements.
  #soundOpening() {
    const [view] = this.#views;
    if (!view.linearised || view.order > MOST_STATES) return 0.5;
    if (this.#chosen.size) return this.#opening;
    const isSound = (share) => {
      const point = view.at(this.#values(share));
      return point.system && !view.outside(point).length;
    };
    return (
      [this.#opening, ...spaced([0, 0.5], 11).flatMap((away) => [0.5 - away, 0.5 + away])].find(isSound) ??
      0.5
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
    const drawable = view.order <= MOST_STATES;
    this.#points = drawable ? this.#views.map((each) => each.at(values)) : [{ system: null, p: [], values }];
    const [point] = this.#points;
    const poles = this.#points.flatMap(({ system }, i) =>
      system ? [{ poles: eigenvalues(system.A), ...this.#views[i].style }] : [],
    );
    this.#describe(view, point, poles[0]?.poles);
    this.#functions.draw(model, view.ranges, point.values);
    if (point.system) {
      drawPoles(poles);
      drawPaths(model, this.#paths, (output, input) => {
        [byId("output").selectedIndex, byId("input").selectedIndex] = [output, input];
        this.#notePath();
        byId("path").scrollIntoView();
      });
    } else {
      const why = drawable
        ? "No linear model at this operating point."
        : `Not drawn: the model has ${view.order} states.`;
      for (const id of ["paths", "poles", "step", "bode", "gain-curve"]) placeholder(id, why);
    }
    if (drawable) this.#drawPath();
  }

  #paths = (output, input) =>
    this.#points.flatMap((point, i) =>
      point.system ? [new Path(this.#views[i], point, output, input)] : [],
    );

  #drawPath() {
    const [output, input] = [byId("output").selectedIndex, byId("input").selectedIndex];
    if (input < 0) {
      for (const id of ["paths", "step", "gain-curve", "bode"]) placeholder(id, "This model has no input.");
      return;
    }
    if (this.#views[0].order > MOST_STATES) return;
    const [{ system }] = this.#points;
    this.#drawGains(this.#values(), steadyGain(system, output, input), output, input);
    if (!system) return;
    const paths = this.#paths(output, input);
    drawStep(paths, `${output} ${input}`);
    drawBode(paths, `${output} ${input}`);
  }

  #drawGains(values, gain, output, input) {
    const signal = byId("against").value;
    const same =
      gain == null ? "This path does not settle." : `The gain is the same everywhere: ${formatNumber(gain)}.`;
    if (!signal) return placeholder("gain-curve", same);
    const x = spaced(this.#sliders.get(signal).range, GAIN_POINTS);
    const curves = this.#views.map((view) => ({
      ...view.style,
      x,
      gains: x.map((value) => steadyGain(view.at(new Map(values).set(signal, value)).system, output, input)),
    }));
    drawGainCurves(curves, signal, [values.get(signal), gain], `${output} ${input}`);
  }

  #describe(view, point, poles) {
    const { model, linearised, selfScheduled, order, ranges } = view;
    const { system, values, several } = point;
    const outside = view.outside(point);
    const notes = [];
    const cautions = [];
    if (!model.scheduling.length) notes.push("This model has no scheduling: it is the same everywhere.");
    if (system && linearised) {
      const steady = model.outputs.map((name) => `${name} = ${formatNumber(values.get(name))}`);
      notes.push(`Linearised at the steady state ${steady.join(", ")}.`);
    }
    if (system) {
      const radius = Math.max(...poles.map(modulus));
      const verdict =
        radius < 1 - AT_ONE
          ? "Stable"
          : poles.every((z) => isIntegrator(z) || modulus(z) < 1)
            ? "Integrating"
            : "Not stable";
      if (!outside.length)
        notes.push(`${verdict} here: the largest pole has modulus ${formatNumber(radius)}.`);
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
    if (outside.length) {
      const ends = (name) => ranges.get(name) ?? model.scheduling_range[model.scheduling.indexOf(name)];
      const spelled = outside.map((name) => `${name} (${ends(name).map(formatNumber).join(" to ")})`);
      cautions.push(
        `Outside the fitted range of ${spelled.join(", ")}, so no measurement backs these responses.`,
      );
    }
    const others = this.#views
      .slice(1)
      .map(({ style }) => `The ${style.name.toLowerCase()} is ${style.look}.`);
    const bands = model.figures.spread
      ? "Bands are at 95 %, and a response's is drawn at its widest."
      : "This model gives no bands for its responses, and so no grades.";
    const note = ["The times are those of the nearest lag with dead time.", bands, ...others].join(" ");
    setNotice(byId("paths-note"), system && model.inputs.length ? note : null);
    setText(byId("stability"), notes.join(" "));
    setNotice(byId("point-caution"), cautions.join(" "));
    setText(byId("poles-title"), linearised ? "Poles of the linearisation" : "Frozen poles");
  }
}
