// Small charts that come by the dozen. They are plain SVG, which is quick and follows any width.
"use strict";

// curves: {x, y, color, dash, held}, and `low` and `high` for a band. `ends` label the x axis.
function sketch(curves, ends) {
  const shape = (tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    return node;
  };
  const extent = (values) => [Math.min(...values), Math.max(...values)];
  const [left, right] = extent(curves.flatMap(({ x }) => x));
  // A very wide band runs off the chart, and does not flatten the curve.
  const reach = 2 * peakOf(curves.flatMap(({ y }) => y));
  const drawn = curves.flatMap(({ y, low = [], high = [] }) => [...y, ...low, ...high]);
  const [bottom, top] = extent([0, ...drawn]).map((end) => Math.min(Math.max(end, -reach), reach));
  const across = (x) => (100 * (x - left)) / (right - left || 1);
  const down = (y) => (top > bottom ? 4 + (92 * (top - y)) / (top - bottom) : 50);
  const points = (x, y, held) =>
    y.flatMap((value, k) => (held && k ? [y[k - 1], value] : [value]).map((v) => [across(x[k]), down(v)]));
  const svg = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true });
  svg.append(shape("polyline", { points: points([left, right], [0, 0]), stroke: COLORS.measured }));
  for (const { x, y, low, high, color, dash, held } of curves.toReversed()) {
    const outline = low && [...points(x, low, held), ...points(x, high, held).reverse()];
    if (outline) svg.append(shape("polygon", { points: outline, fill: tint(color) }));
    svg.append(shape("polyline", { points: points(x, y, held), stroke: color, class: dash ?? "solid" }));
  }
  const labels = (values) => element("span", {}, ...values.map((value) => element("small", {}, value)));
  const levels = [top, bottom].map((level) => formatNumber(Number(level.toPrecision(2))));
  return element("span", { className: "sketch" }, labels(levels), svg, labels(ends));
}

// A row of cells for each output.
function drawCells(id, outputs, cellsOf) {
  const rows = outputs.flatMap((name, k) => [
    element("h3", {}, name),
    element("div", { className: "cells" }, ...cellsOf(k)),
  ]);
  byId(id).replaceChildren(...rows);
}
