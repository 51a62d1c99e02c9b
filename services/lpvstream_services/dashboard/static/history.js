// The charts of a plant's past: drift tests, fits, gains and time constants.
"use strict";

// tests: [time, statistic, threshold, state, watching], oldest first. untested: [from, to] of each spell.
function drawDrift(tests, untested, onset) {
  const { xaxis, place } = timeAxis(tests.map(([time]) => time));
  const resumes = new Set(untested.map(([, to]) => to));
  // The line breaks over an untested spell, and a figure that vouches for nothing is not drawn.
  const points = tests.flatMap(([time, statistic, , state, watching]) => [
    ...(resumes.has(time) ? [[time, null]] : []),
    [time, watching || state !== "ok" ? statistic : null],
  ]);
  const alarms = [];
  const raised = [];
  tests.forEach(([time, statistic, threshold, state], i) => {
    const stood = tests[i - 1]?.[3] === "alarm";
    if (stood) alarms.at(-1)[1] = time;
    if (stood || state !== "alarm") return;
    alarms.push([time, time]);
    // The first test may be of an alarm that began long before. One can be raised below the threshold.
    if (i) raised.push([time, Math.max(statistic, threshold)]);
  });
  const curve = (name, rows, index, style, more) =>
    line(name, column(rows, 0).map(place), column(rows, index), style, more);
  const traces = [
    curve("Statistic", points, 1, { color: COLORS.model }, { mode: "lines+markers", marker: { size: 3 } }),
    curve("Threshold", tests, 2, { color: COLORS.alarm, dash: "dash", width: 1.4 }),
    curve("Alarm raised", raised, 1, {}, { mode: "markers", marker: { color: COLORS.alarm, size: 9 } }),
  ];
  const placed = (spells) => spells.map((ends) => ends.map(place));
  const shapes = [
    ...shading("In alarm", placed(alarms), COLORS.alarm),
    ...shading("Not tested", placed(untested), COLORS.text),
  ];
  if (onset != null && onset >= tests[0][0] && onset <= tests.at(-1)[0]) {
    const [mark] = shading("Onset", placed([[onset, onset]]), COLORS.text);
    shapes.push({ ...mark, type: "line", line: { color: COLORS.text, dash: "dot", width: 1.4 } });
  }
  plot("drift", traces, { xaxis, yaxis: logAxis("Statistic"), shapes });
}

// One panel per output. The output named `first` comes on top.
function drawTrace({ time, outputs, measured, predicted }, first) {
  const channels = outputs.map((name, i) => ({
    name,
    range: measured[i],
    measured: { time, values: measured[i] },
    predicted: { time, values: predicted[i] },
  }));
  channels.sort((a, b) => (b.name === first) - (a.name === first));
  drawChannels(channels, timeAxis(time), { uirevision: first ?? "kept" });
}

function drawFits(fits) {
  const { xaxis, place } = timeAxis(fits.map((fit) => fit.time));
  const x = fits.map((fit) => place(fit.time));
  const traces = fits.at(-1).outputs.flatMap((output, i) => {
    const color = SERIES_COLORS[i % SERIES_COLORS.length];
    const values = (kind) => fits.map((fit) => fit[kind][fit.outputs.indexOf(output)] ?? null);
    const more = { mode: fits.length > 60 ? "lines" : "lines+markers", marker: { size: 5 } };
    return [
      line(`${output}, free run`, x, values("simulation"), { color }, more),
      line(`${output}, one step`, x, values("prediction"), { color, dash: "dot", width: 1.4 }, more),
    ];
  });
  plot("fits", traces, { xaxis, yaxis: axis("Fit (%)") });
}

// One figure of each model with its band, beside the reference's at the same operating points.
function drawTrend(id, times, { bands, reference }, title, revision) {
  const { xaxis, place } = timeAxis(times);
  const x = times.map(place);
  const known = column([...bands, ...reference], 1).filter((value) => value != null);
  if (!known.length) return placeholder(id, "No model gives this figure. Compare the step responses above.");
  // A band that is very wide, or has no limit, runs off the chart and does not flatten the values.
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const room = Math.max(high - low, Math.abs(middle([low, high])) / 2);
  const mode = times.length > 60 ? "lines" : "lines+markers";
  const curve = (figures, { name, color, dash }) => {
    const edge = (end, limit, within) =>
      figures.map((band) => within(band[end] ?? (band[1] == null ? NaN : limit), limit));
    return [
      ...bandTraces(name, x, edge(0, low - 2 * room, Math.max), edge(2, high + 2 * room, Math.min), color),
      line(name, x, column(figures, 1), { color, dash }, { mode, marker: { size: 5 }, legendgroup: name }),
    ];
  };
  const traces = curve(bands, STYLES.model);
  if (reference.some(([, value]) => value != null)) traces.push(...curve(reference, STYLES.reference));
  const autorangeoptions = { clipmin: low - room, clipmax: high + room };
  plot(id, traces, { xaxis, yaxis: axis(title, { autorangeoptions }), uirevision: revision });
}
