// The pinned model beside the one that waits for approval.
"use strict";

function drawCandidate(model, candidate) {
  const columns = [model, candidate];
  const band = (format) => (figure) => {
    const [value, ends] = spellBand(figure, format);
    return ends ? `${value} (${ends})` : value;
  };
  const row = (name, read, format) =>
    tableRow("td", [name, ...columns.map((each) => (each ? format(read(each)) : MISSING))]);
  const { inputs, outputs } = candidate;
  const rows = [
    row("Last sample", (each) => each.time, formatTime),
    ...outputs.map((y, k) =>
      row(`Free-run fit, ${y}`, (each) => each.quality.simulation_fit[k], formatPercent),
    ),
    ...outputs.flatMap((y, k) =>
      inputs.map((u, i) =>
        row(`Gain, ${u} to ${y}`, (each) => each.figures.gains[k]?.[i], band(formatNumber)),
      ),
    ),
    row("Slowest time constant", (each) => each.figures.time_constants[0], band(formatSeconds)),
    ...inputs.map((u, i) =>
      row(deadTimeName(u, i, candidate.late), (each) => each.figures.dead_times[i], band(formatSeconds)),
    ),
  ];
  const headings = [
    "",
    model ? `Pinned, version ${model.version}` : "Pinned",
    `Candidate, version ${candidate.version}`,
  ];
  const frozen = candidate.scheduling.length
    ? "Each is frozen at its own mean scheduling. The charts compare them at one point. "
    : "";
  byId("candidate").replaceChildren(
    element("table", { className: "figures" }, tableRow("th", headings), ...rows),
    ...candidate.warnings.map((warning) => element("p", { className: "caution" }, `Candidate: ${warning}`)),
    element(
      "p",
      { className: "hint" },
      `${frozen}To approve it, run `,
      element("code", {}, `lpvstream command CONFIG pin --plant PLANT --version ${candidate.version}`),
    ),
  );
}
