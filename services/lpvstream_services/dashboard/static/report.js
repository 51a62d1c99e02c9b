// The self-contained page of `lpvstream fit --report`.
"use strict";

const MOST_LISTED = 8; // stretches of one kind
const MOST_SHADED = 300; // likewise: more would stall the page
const STRETCHES = {
  left_out: ["Left out", COLORS.alarm],
  held_out: ["Held out", COLORS.reference],
  warmup: ["Warm-up", COLORS.text],
};

const lengthOf = ({ start, stop }) => stop - start;

function drawFitTiles({ outputs, quality }, blind) {
  byId("not-blind").hidden = blind;
  const tiles = outputs.map((name, k) => {
    const fit = quality.simulation_fit[k];
    const figure = element("b", {}, fit === null ? "diverges" : formatPercent(fit));
    const remark = element("small", {}, `free run; one step ${formatPercent(quality.prediction_fit[k])}`);
    return element("div", { className: "card" }, `Held-out fit of ${name}`, figure, remark);
  });
  byId("tiles").replaceChildren(...tiles);
}

function drawRun({ clock, stride, outputs, inputs, stretches }) {
  const times = outputs[0].measured.time;
  const time = timeAxis(
    times,
    { own: "Time (s)", elapsed: "Time in the record (s)", assumed: "Sample" }[clock],
  );
  const notes = [
    "The fits are measured on the held-out samples. In a warm-up the free run still reads the measurements.",
    time.xaxis.type === "date" && "A time that names no zone is shown as it was written.",
    clock === "elapsed" && "The samples are laid end to end, as they have no single clock.",
    stride > 1 && `Of every ${formatCount(stride)} samples, the extremes and any gap are drawn.`,
  ];
  const shapes = Object.entries(STRETCHES).flatMap(([kind, [name, color]]) => {
    const own = stretches.filter((each) => each.kind === kind).sort((a, b) => lengthOf(b) - lengthOf(a));
    if (own.length > MOST_SHADED) notes.push(`${name}: the longest ${MOST_SHADED} stretches are shaded.`);
    const spells = own.slice(0, MOST_SHADED).map(({ from, to }) => [from, to].map(time.place));
    return shading(name, spells, color);
  });
  drawChannels([...outputs, ...inputs], time, { shapes });
  setText(byId("trace-note"), notes.filter(Boolean).join(" "));
}

function drawStretches({ clock, stretches }) {
  const moment = clock === "assumed" ? formatCount : formatTime;
  const groups = new Map();
  for (const stretch of stretches) {
    const { kind, why, channel } = stretch;
    const title = STRETCHES[kind][0] + (why ? `: ${channel ? `${channel}, ` : ""}${why}` : "");
    if (!groups.has(title)) groups.set(title, []);
    groups.get(title).push(stretch);
  }
  const rows = [...groups].map(([title, own]) => {
    const places = own
      .slice(0, MOST_LISTED)
      .map(({ from, to }) => (from === to ? moment(from) : `${moment(from)} to ${moment(to)}`));
    if (own.length > MOST_LISTED) places.push(`and ${formatCount(own.length - MOST_LISTED)} more`);
    const count = own.reduce((sum, each) => sum + lengthOf(each), 0);
    return tableRow("td", [title, formatCount(count), places.join("; ")]);
  });
  byId("stretches").replaceChildren(element("table", {}, tableRow("th", ["", "Samples", "Where"]), ...rows));
}

function correlationCell(title, found) {
  const heading = element("span", {}, title);
  if (!found)
    return element(
      "div",
      {},
      heading,
      element("p", { className: "hint" }, "There is too little to correlate."),
    );
  const { lags, values, limit } = found;
  const [low, high] = [-limit, limit].map((end) => lags.map(() => end));
  const outside = values.filter((value) => Math.abs(value) > limit).length;
  return element(
    "div",
    {},
    heading,
    sketch([{ x: lags, y: values, low, high, color: COLORS.model }], [`lag ${lags[0]}`, String(lags.at(-1))]),
    element(
      "small",
      { className: "hint" },
      `${outside} of ${plural(lags.length, "lag")} outside the 95 % band`,
    ),
  );
}

function drawReport({ model, record, download }) {
  const subject = `Model of ${model.outputs.join(", ")}`;
  document.title = `${subject} · lpvstream`;
  setText(byId("name"), subject);
  byId("download").href = URL.createObjectURL(new Blob([download], { type: "application/json" }));
  document.body.dataset.clock = record.clock;
  byId("assumed").hidden = record.clock !== "assumed";
  drawFitTiles(model, record.blind);
  drawRun(record);
  drawStretches(record);
  const others = ["themselves", ...model.inputs];
  drawCells("correlations", model.outputs, (k) =>
    record.correlations[k].map((found, i) => correlationCell(`With ${others[i]}`, found)),
  );
  drawModel(model, record.clock === "assumed");
  new Explorer().show({ model });
}

drawReport(JSON.parse(byId("data").textContent));
