// Charts of small-signal models. Each of `paths` is a Path.
"use strict";

const FREQUENCIES = 200;
const PHASE_SHOWN = 720; // degrees: dead time would flatten the rest of the curve
const RESPONSE_HEIGHT = 290;

// From a decade below the slowest pole or dead time up to the Nyquist frequency, in radians per sample.
function frequencyGrid(paths) {
  const speeds = paths.flatMap(({ system, poles }) => [
    ...poles.filter((z) => !isIntegrator(z)).map((z) => Math.hypot(Math.log(modulus(z)), argument(z))),
    1 / deadTime(system),
  ]);
  const decades = Math.min(Math.max(Math.ceil(Math.log10((10 * Math.PI) / Math.min(...speeds))), 3), 7);
  return zeros(FREQUENCIES).map((_, k) => Math.PI * 10 ** (decades * (k / (FREQUENCIES - 1) - 1)));
}

function drawBode(paths, revision) {
  const angles = frequencyGrid(paths);
  let start = -45; // so that a negative gain starts at -180 degrees whatever its rounding
  const phases = [];
  const traces = paths.flatMap(({ system, sampleTime, style: { name, color, dash } }) => {
    const hertz = angles.map((angle) => angle / (2 * Math.PI * sampleTime));
    const values = angles.map((angle) => response(system, 0, 0, angle));
    const gain = values.map((value) => 20 * Math.log10(modulus(value)));
    // Dead time turns the phase too fast to unwrap, so it is taken out first.
    const lag = angles.map((angle) => angle * deadTime(system));
    const prompt = values.map((value, k) => multiply(value, polar(1, lag[k])));
    const phase = unwrappedPhase(prompt, start).map((degrees, k) => degrees - (lag[k] * 180) / Math.PI);
    start = phase[0];
    phases.push(...phase);
    return [
      line(name, hertz, gain, { color, dash }, { legendgroup: name }),
      line(name, hertz, phase, { color, dash }, { legendgroup: name, yaxis: "y2", showlegend: false }),
    ];
  });
  const top = Math.max(...phases);
  const limits = top - Math.min(...phases) > PHASE_SHOWN ? { range: [top - PHASE_SHOWN, top + 30] } : {};
  plot("bode", traces, {
    height: RESPONSE_HEIGHT,
    uirevision: revision,
    grid: { rows: 2, columns: 1, ygap: 0.12 },
    xaxis: { ...logAxis("Frequency (Hz)"), dtick: 1 },
    yaxis: axis("Gain (dB)"),
    yaxis2: axis("Phase (°)", limits),
  });
}

function drawStep(paths, revision) {
  const traces = stepsOf(paths).flatMap(({ name, x, y, low, high, color, dash, held }) => {
    const shape = held ? "hv" : "linear";
    return [
      ...(low ? bandTraces(name, x, low, high, color, shape) : []),
      line(name, x, y, { color, dash, shape }, { legendgroup: name }),
    ];
  });
  plot("step", traces, {
    height: RESPONSE_HEIGHT,
    uirevision: revision,
    xaxis: axis("Time after a unit step (s)"),
    yaxis: axis("Change of the output", { rangemode: "tozero" }),
  });
}

// curves: {name, color, dash, x, gains}. `here` is [x, gain] at the sliders.
function drawGainCurves(curves, signal, here, revision) {
  const traces = curves.map(({ name, color, dash, x, gains }) => line(name, x, gains, { color, dash }));
  plot("gain-curve", [...traces, dotAt(...here)], {
    height: RESPONSE_HEIGHT,
    uirevision: `${signal} ${revision}`,
    xaxis: axis(signal),
    yaxis: axis("Steady-state gain", { rangemode: "tozero" }),
  });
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
    height: RESPONSE_HEIGHT,
    xaxis: axis("Real", square),
    yaxis: axis("Imaginary", { ...square, scaleanchor: "x" }),
    shapes: [{ type: "circle", x0: -1, x1: 1, y0: -1, y1: 1, line: { color: COLORS.measured, width: 1 } }],
  });
}
