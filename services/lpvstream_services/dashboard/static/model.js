// The views of one model, on the plant page and in the report.
"use strict";

const SLIDER_STEPS = 100;
const FREQUENCIES = 200;

function drawSummary(model) {
  const facts = [
    ["Method", model.method ?? MISSING],
    ["Order", String(model.order)],
    ["Sample time", `${formatNumber(model.sample_time)} s`],
    ["Inputs", model.inputs.join(", ") || "none"],
    ["Scheduling", model.scheduling.join(", ") || "none"],
  ];
  const columns = [
    ["Free run", "simulation_fit"],
    ["One step", "prediction_fit"],
    ["LTI free run", "lti_simulation_fit"],
  ].filter(([, key]) => model.quality[key].length);
  const spell = (fit) => (fit === null ? "diverges" : formatPercent(fit));
  const rows = model.outputs.map((output, i) => [
    output,
    ...columns.map(([, key]) => spell(model.quality[key][i])),
  ]);
  byId("summary").replaceChildren(
    element("dl", {}, ...facts.flatMap(([term, fact]) => [element("dt", {}, term), element("dd", {}, fact)])),
    element(
      "table",
      { className: "figures", hidden: !columns.length },
      tableRow("th", ["Held-out fit", ...columns.map(([heading]) => heading)]),
      ...rows.map((cells) => tableRow("td", cells)),
    ),
    ...model.warnings.map((warning) => element("p", { className: "caution" }, warning)),
  );
}

function drawSingularValues({ singular_values: values, order }) {
  const points = (name, from, to, color) => {
    const y = values.slice(from, to);
    return line(
      name,
      y.map((_, i) => from + i + 1),
      y,
      {},
      { mode: "markers", marker: { color, size: 9 } },
    );
  };
  const traces = [
    points("Kept as states", 0, order, COLORS.model),
    points("Left out", order, Infinity, COLORS.measured),
  ];
  const xaxis = axis("Index", { dtick: Math.ceil(values.length / 12) || 1 });
  plot("singular", traces, { xaxis, yaxis: logAxis("Singular value") });
}

// Poles and Bode plot at the operating point that the reader sets with one slider per expression.
class FrozenView {
  #signals = null;
  #sliders = [];

  show(model, reference) {
    const signalsOf = (m) => JSON.stringify([m.inputs, m.outputs, m.scheduling]);
    this.model = model;
    this.reference = reference && signalsOf(reference) === signalsOf(model) ? reference : null;
    if (this.#signals !== signalsOf(model)) this.#buildControls();
    this.#signals = signalsOf(model);
    this.#draw();
  }

  #buildControls() {
    const { scheduling, inputs, outputs } = this.model;
    this.#sliders = scheduling.map((expression, i) => {
      const input = element("input", { type: "range", max: SLIDER_STEPS, ariaLabel: expression });
      input.addEventListener("input", () => this.#move(i));
      const readout = element("output");
      // `value` stays null until the reader chooses one, and then outlasts new models' ranges.
      return {
        input,
        readout,
        value: null,
        node: element("label", {}, element("code", {}, expression), readout, input),
      };
    });
    const menu = (names, ariaLabel) =>
      element(
        "select",
        { ariaLabel, onchange: () => this.#draw() },
        ...names.map((name) => new Option(name)),
      );
    [this.input, this.output] = [menu(inputs, "Input"), menu(outputs, "Output")];
    const none = element(
      "p",
      { className: "hint" },
      "This model has no scheduling: it is the same everywhere.",
    );
    byId("sliders").replaceChildren(...(scheduling.length ? this.#sliders.map(({ node }) => node) : [none]));
    byId("channels").replaceChildren(...(inputs.length ? ["from ", this.input, " to ", this.output] : []));
  }

  #move(moved) {
    const [low, high] = this.model.scheduling_range[moved];
    const slider = this.#sliders[moved];
    slider.value = low + ((high - low) * slider.input.valueAsNumber) / SLIDER_STEPS;
    for (const link of this.model.links) {
      if (link.leader === moved) this.#sliders[link.follower].value = null;
    }
    this.#draw();
  }

  // An expression of another one, as 1/soc is of soc, follows that until it is moved itself.
  #operatingPoint() {
    const { scheduling_range: ranges, links } = this.model;
    const fraction = (i, value) =>
      Math.min(Math.max((value - ranges[i][0]) / (ranges[i][1] - ranges[i][0]) || 0, 0), 1);
    const p = this.#sliders.map(({ value }, i) => value ?? (ranges[i][0] + ranges[i][1]) / 2);
    for (const { leader, follower, values } of links) {
      const step = Math.round(fraction(leader, p[leader]) * (values.length - 1));
      p[follower] = this.#sliders[follower].value ?? values[step] ?? p[follower];
    }
    this.#sliders.forEach(({ input, readout }, i) => {
      input.value = SLIDER_STEPS * fraction(i, p[i]);
      input.ariaValueText = readout.value = formatNumber(p[i]);
    });
    return p;
  }

  #draw() {
    const p = this.#operatingPoint();
    const frozen = (model, style) => {
      const system = freeze(model, p);
      return { system, poles: eigenvalues(system.A), sampleTime: model.sample_time, ...style };
    };
    const systems = [
      frozen(this.model, { name: "Model", color: COLORS.model, symbol: "x-thin", dash: "solid" }),
    ];
    if (this.reference) {
      systems.push(
        frozen(this.reference, {
          name: "Reference",
          color: COLORS.reference,
          symbol: "circle-open",
          dash: "dash",
        }),
      );
    }
    const radius = Math.max(0, ...systems[0].poles.map(modulus));
    setText(
      byId("stability"),
      `${radius < 1 ? "Stable" : "Not stable"} here: the largest pole has modulus ${formatNumber(radius)}.`,
    );
    drawPoles(systems);
    if (this.model.inputs.length) drawBode(systems, this.output.selectedIndex, this.input.selectedIndex);
    else placeholder("bode", "This model has no input.");
  }
}

function drawPoles(systems) {
  const traces = systems.map(({ name, poles, color, symbol }) => {
    const marker = { color, symbol, size: symbol === "x-thin" ? 9 : 14, line: { color, width: 2 } };
    return line(
      name,
      poles.map((z) => z[0]),
      poles.map((z) => z[1]),
      {},
      { mode: "markers", marker },
    );
  });
  const reach = 1.1 * Math.max(1, ...systems.flatMap(({ poles }) => poles.map(modulus)));
  const square = { range: [-reach, reach], constrain: "domain", zeroline: true, zerolinecolor: "#d3d9e2" };
  plot("poles", traces, {
    height: 330,
    xaxis: axis("Real", square),
    yaxis: axis("Imaginary", { ...square, scaleanchor: "x" }),
    shapes: [{ type: "circle", x0: -1, x1: 1, y0: -1, y1: 1, line: { color: COLORS.measured, width: 1 } }],
  });
}

function drawBode(systems, output, input) {
  // From a decade below the slowest pole up to the Nyquist frequency, in radians per sample.
  const speeds = systems.flatMap(({ poles }) =>
    poles.map((z) => Math.hypot(Math.log(modulus(z)), argument(z))),
  );
  const decades = Math.min(Math.max(Math.ceil(Math.log10((10 * Math.PI) / Math.min(...speeds))), 3), 7);
  const angles = Array.from(
    { length: FREQUENCIES },
    (_, k) => Math.PI * 10 ** (decades * (k / (FREQUENCIES - 1) - 1)),
  );
  let start = -45; // so that a negative gain starts at -180 degrees whatever its rounding
  const traces = systems.flatMap(({ name, system, sampleTime, color, dash }) => {
    const hertz = angles.map((angle) => angle / (2 * Math.PI * sampleTime));
    const values = angles.map((angle) => response(system, output, input, angle));
    const phase = unwrappedPhase(values, start);
    start = phase[0];
    return [
      line(
        name,
        hertz,
        values.map((value) => 20 * Math.log10(modulus(value))),
        { color, dash },
        { legendgroup: name },
      ),
      line(name, hertz, phase, { color, dash }, { legendgroup: name, yaxis: "y2", showlegend: false }),
    ];
  });
  plot("bode", traces, {
    height: 330,
    uirevision: `${output} ${input}`,
    grid: { rows: 2, columns: 1, ygap: 0.12 },
    xaxis: { ...logAxis("Frequency (Hz)"), dtick: 1 },
    yaxis: axis("Gain (dB)"),
    yaxis2: axis("Phase (°)"),
  });
}
