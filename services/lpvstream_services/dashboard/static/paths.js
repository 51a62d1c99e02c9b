// The grid of step responses, with each path's figures and grade at the operating point.
"use strict";

// `pathsOf(output, input)` gives the model's Path, and then those that it is compared with.
function drawPaths(model, pathsOf, choose) {
  const focused = [...byId("paths").querySelectorAll("button")].indexOf(document.activeElement);
  drawCells("paths", model.inputs.length ? model.outputs : [], (output) =>
    model.inputs.map((name, input) => {
      const advice = model.figures.next_tests[output * model.inputs.length + input];
      const cell = pathCell(`From ${name}`, pathsOf(output, input), advice);
      cell.querySelector("button").onclick = () => choose(output, input);
      return cell;
    }),
  );
  byId("paths").querySelectorAll("button")[focused]?.focus({ preventScroll: true });
}

function pathCell(title, paths, advice) {
  const figures = paths[0].figures();
  const curves = stepsOf(paths);
  const spell = (band, format) => {
    const [value, ends] = spellBand(band, format);
    return element("span", {}, element("b", {}, value), ends ? element("small", {}, ` (${ends})`) : "");
  };
  const facts = [
    [figures.integrating ? "Slope per s" : "Gain", spell(figures.gain, formatNumber)],
    ["Time constant", spell(figures.time_constant, formatSeconds)],
    ["Dead time", spell(figures.dead_time, formatSeconds)],
  ];
  const grade = figures.unstable ? "unstable" : (figures.grade ?? (advice ? "poor" : "ungraded"));
  return element(
    "div",
    {},
    element("button", { title: "Show this path in detail" }, element("span", {}, title), badge(grade)),
    sketch(curves, ["0", formatSeconds(curves[0].x.at(-1))]),
    definitions(facts),
    grade === "poor" && advice ? element("small", { className: "hint" }, advice) : "",
  );
}
