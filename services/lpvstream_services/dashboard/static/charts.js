// The look that all charts share, and the chart of the outputs.
"use strict";

const COLORS = {
  model: "#1f66d1",
  reference: "#d9820b",
  measured: "#b4bdc9",
  simulated: "#0f8f6b",
  alarm: "#cf2e3b",
  grid: "#e9edf2",
  text: "#566273",
};
const SERIES_COLORS = [COLORS.model, COLORS.simulated, "#8250c8", COLORS.reference, "#0e93ad", "#b0457f"];

// Plotly reads a few HTML tags in its labels.
const label = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// Plotly breaks no line by itself.
const linesOf = (name, width) => name.match(new RegExp(`.{1,${width}}`, "gsu")) ?? [""];
const wrapped = (name, width = 40) => linesOf(name, width).map(label).join("<br>");

const tint = (color) => `${color}2b`;

function axis(title, more = {}) {
  return {
    title: { text: wrapped(title), standoff: 8 },
    gridcolor: COLORS.grid,
    zeroline: false,
    automargin: true,
    exponentformat: "e",
    ...more,
  };
}

const logAxis = (title) => axis(title, { type: "log", tickformat: "~g", minorloglabels: "complete" });

function line(name, x, y, style, more = {}) {
  return {
    type: "scatter",
    mode: "lines",
    name: wrapped(name),
    x,
    y,
    line: { width: 1.8, simplify: false, ...style },
    ...more,
  };
}

// The band of the curve `name`, which the legend shows and hides with it.
function bandTraces(name, x, low, high, color, shape = "linear") {
  const more = { legendgroup: name, showlegend: false, hoverinfo: "skip" };
  const fill = { fill: "tonexty", fillcolor: tint(color) };
  return [
    line(`${name}, low`, x, low, { width: 0, shape }, more),
    line(`${name}, high`, x, high, { width: 0, shape }, { ...more, ...fill }),
  ];
}

// Shades each [from, to] of the x axis over the whole height, with one entry in the legend.
const shading = (name, spells, color) =>
  spells.map(([x0, x1], i) => ({
    type: "rect",
    layer: "below",
    yref: "paper",
    x0,
    x1,
    y0: 0,
    y1: 1,
    fillcolor: tint(color),
    line: { color: tint(color), width: 1.5 }, // so that a single sample shows
    name,
    legendgroup: name,
    showlegend: i === 0,
  }));

// Marks where the sliders are.
function dotAt(x, y) {
  const marker = { color: COLORS.model, size: 9 };
  return line("Operating point", [x], [y], {}, { mode: "markers", marker, showlegend: false });
}

// Draws into an element, or the one with that id. The reader's zoom survives as long as layout.uirevision does.
function plot(target, traces, layout) {
  const node = typeof target === "string" ? byId(target) : target;
  node.querySelector(".placeholder")?.remove();
  const shared = {
    height: 270,
    margin: { l: 56, r: 12, t: 30, b: 40 },
    font: { family: getComputedStyle(node).fontFamily, size: 12, color: COLORS.text },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    showlegend: true,
    uirevision: "kept",
    // A finger scrolls the page. The chart's buttons still turn zooming on.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  // Naming the buttons leaves out those that send a chart to Plotly's site.
  const buttons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  const config = { responsive: true, displaylogo: false, modeBarButtons: buttons, showTips: false };
  node.style.height = `${layout.height ?? shared.height}px`;
  Plotly.react(node, traces, { ...shared, ...layout }, config);
}

// A chart does not follow the paper's width by itself, so the page takes that width while it is printed.
for (const moment of ["beforeprint", "afterprint"]) {
  addEventListener(moment, () => {
    document.body.classList.toggle("printing", moment === "beforeprint");
    for (const node of document.querySelectorAll(".js-plotly-plot")) {
      if (node.data && node.offsetParent) Plotly.relayout(node, { width: null, autosize: true });
    }
  });
}

function placeholder(id, text) {
  const node = byId(id);
  Plotly.purge(node);
  node.style.height = "";
  node.replaceChildren(element("p", { className: "placeholder" }, text));
}

// The x axis for a plant's times, and the function that puts a time on it.
function timeAxis(times, title = "Time (s)") {
  const dated = times.length > 0 && times.every((time) => time == null || isDate(time));
  return {
    xaxis: dated
      ? axis(`Time (${ZONE})`, { type: "date" })
      : axis(title, { type: "linear", exponentformat: "none" }),
    place: (time) => (dated && time != null ? localDate(time) : time),
  };
}

// A run that diverges leaves the chart, and does not flatten the measurements into a line.
function around(values) {
  const known = values.filter((value) => value != null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  return high > low ? { clipmin: low - (high - low), clipmax: high + (high - low) } : {};
}

// One panel for each channel, on a shared time axis. A channel has a name, the `range` of values to keep in
// view, and {time, values} for any of measured, predicted and simulated.
function drawChannels(channels, { xaxis, place }, more = {}) {
  // Dots show through the prediction's line, but thousands of them are slow to draw.
  const many = channels[0].measured.time.length > 1000;
  const dots = many ? {} : { mode: "markers", marker: { color: COLORS.text, size: 3.5 } };
  const kinds = [
    ["measured", "Measured", { color: COLORS.measured, width: 3 }, dots],
    ["predicted", "Predicted one step ahead", { color: COLORS.model, width: 1.2 }],
    ["simulated", "Free run", { color: COLORS.simulated, width: 1.2 }],
  ];
  const asInput = [
    ["measured", "Input", { color: COLORS.text, width: 1.2, shape: "hv" }, { showlegend: false }],
  ];
  const letters = byId("trace").clientWidth < 600 ? 34 : 72;
  const captions = channels.map(({ name }) => 12 + 16 * linesOf(name, letters).length);
  const heights = channels.map(({ predicted }) => (predicted ? 150 : 60));
  const total = [...captions, ...heights].reduce((sum, pixels) => sum + pixels);
  const last = channels.length > 1 ? channels.length : "";
  const layout = {
    xaxis: { ...xaxis, anchor: `y${last}` },
    height: total + (letters < 72 ? 170 : 100),
    annotations: [],
    ...more,
  };
  let top = 1;
  const traces = channels.flatMap((channel, panel) => {
    const suffix = panel ? panel + 1 : "";
    top -= captions[panel] / total;
    const corner = { xref: "paper", yref: "paper", x: 0, y: top, xanchor: "left", yanchor: "bottom" };
    layout.annotations.push({
      text: wrapped(channel.name, letters),
      showarrow: false,
      align: "left",
      ...corner,
    });
    const domain = [Math.max(top - heights[panel] / total, 0), top];
    layout[`yaxis${suffix}`] = axis("", {
      domain,
      nticks: heights[panel] / 20,
      autorangeoptions: around(channel.range),
    });
    top = domain[0];
    return (channel.predicted ? kinds : asInput)
      .filter(([key]) => channel[key])
      .map(([key, name, style, own]) =>
        line(name, channel[key].time.map(place), channel[key].values, style, {
          yaxis: `y${suffix}`,
          legendgroup: name,
          showlegend: panel === 0,
          ...own,
        }),
      );
  });
  plot("trace", traces, layout);
}
