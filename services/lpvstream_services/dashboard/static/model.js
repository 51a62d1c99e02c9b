// What one model says of itself, on the plant page and in the report.
"use strict";

const MOST_TIME_CONSTANTS = 4;
const FROZEN_CAVEAT =
  "This model schedules itself, so its response to a small move differs from frozen figures.";

function drawModel(model, assumed = false) {
  byId("warnings").replaceChildren(
    ...model.warnings.map((warning) => element("p", { className: "caution" }, warning)),
  );
  drawSummary(model, assumed);
  drawBands(model);
  drawSingularValues(model);
}

function describeDisturbance({ disturbance_states: count, cycles, sample_time: sampleTime }) {
  if (!count) return "none";
  const periods = cycles.map((samples) => `; a cycle of ${formatSeconds(samples * sampleTime)}`).join("");
  return `${plural(count, "state")} of its own, which the inputs do not drive${periods}`;
}

function drawSummary(model, assumed) {
  const facts = [
    ["Method", model.method ?? MISSING],
    ["Order", `${model.order}${model.delays.some(Boolean) || model.late.length ? ", plus dead time" : ""}`],
    ["Disturbance", describeDisturbance(model)],
    ["Sample time", `${formatNumber(model.sample_time)} s${assumed ? " (assumed)" : ""}`],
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
    definitions(facts),
    element(
      "table",
      { className: "figures", hidden: !columns.length },
      tableRow("th", ["Held-out fit", ...columns.map(([heading]) => heading)]),
      ...rows.map((cells) => tableRow("td", cells)),
    ),
  );
}

// Where an input reaches some outputs later than others, the model's figure is the part that they share.
const deadTimeName = (name, i, late) =>
  `${late.some(({ input }) => input === i) ? "Shortest dead time" : "Dead time"}, ${name}`;

function drawBands({ figures, inputs, outputs, scheduling, delays, late, self_scheduled: selfScheduled }) {
  const withheld = selfScheduled && !figures.banded;
  const lags = figures.time_constants.slice(0, MOST_TIME_CONSTANTS);
  const rows = [
    ...lags.map((band) => ["Time constant of a pole", band, formatSeconds]),
    ...inputs.flatMap((name, i) =>
      delays[i] ? [[deadTimeName(name, i, late), figures.dead_times[i], formatSeconds]] : [],
    ),
    ...(withheld ? [] : outputs).flatMap((output, k) =>
      inputs.map((name, i) => [`Gain, ${name} to ${output}`, figures.gains[k][i], formatNumber]),
    ),
  ].map(([name, band, format]) => {
    const [value, ends] = spellBand(band, format);
    return tableRow("td", [name, value, ends ?? MISSING]);
  });
  const point = scheduling.map((text, i) => `${text} = ${formatNumber(figures.point[i])}`).join(", ");
  const notes = withheld
    ? ["This model schedules itself, so its gains and time constants are those of the charts above."]
    : [
        point && `Frozen at the ${figures.banded ? "mean" : "middle"} of its scheduling: ${point}.`,
        !figures.banded && "This model came without bands.",
        selfScheduled && FROZEN_CAVEAT,
      ];
  byId("bands").replaceChildren(
    element(
      "table",
      { className: "figures", hidden: !rows.length },
      tableRow("th", ["", "Value", "95 % band"]),
      ...rows,
    ),
  );
  setNotice(byId("bands-note"), notes.filter(Boolean).join(" "));
}

function drawSingularValues({ singular_values: values, order: whole, first_order: first }) {
  const order = first ?? whole;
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
  plot("singular", traces, {
    xaxis,
    yaxis: logAxis(first ? "Singular value, first output" : "Singular value"),
  });
}
