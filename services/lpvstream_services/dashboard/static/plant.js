// The page of one plant.
"use strict";

const plantName = new URLSearchParams(location.search).get("name") ?? "";
const query = new URLSearchParams({ name: plantName });
const explorer = new Explorer(() => refresh());
const drawn = new Map();

document.title = `${plantName} · lpvstream`;
setText(byId("name"), plantName);
byId("download").href = `data/model?${query}`;
const refresh = follow(() => `data/plant?${query}&${new URLSearchParams(explorer.path)}`, drawPlant);

function whenChanged(part, data, draw) {
  const fingerprint = JSON.stringify(data);
  if (drawn.get(part) !== fingerprint) draw();
  drawn.set(part, fingerprint);
}

function drawPlant({ plant }) {
  byId("unknown").hidden = Boolean(plant);
  byId("plant").hidden = byId("condition").hidden = !plant;
  for (const id of ["download", "warnings", "model"]) byId(id).hidden = !plant?.model;
  byId("overview").hidden = byId("changes").hidden = !(plant?.model || plant?.candidate);
  byId("approval").hidden = !plant?.candidate;
  setText(byId("explanation"), plant?.explanation ?? "");
  if (!plant) return;
  setText(byId("service"), plant.service ? `Followed by the service ${plant.service}` : "");
  setBadge(byId("condition"), plant.condition);
  const rejection = plant.status?.last_rejection;
  setNotice(byId("unusable"), plant.model && plant.unusable && `Not usable for control. ${plant.unusable}`);
  setNotice(byId("notice"), plant.notice);
  setNotice(byId("rejection"), rejection && `The last bad payload: ${rejection}`);
  drawFigures(plant);

  const { trace, onset, fits, events, model, candidate, reference, suspects, alarm, ranked, trend, status } =
    plant;
  // Calibration has no statistic. One such test is kept, to break the line after a rebaseline.
  const tests = plant.tests.filter(([, statistic], i, all) => statistic != null || all[i - 1]?.[1] != null);
  const untested = plant.untested
    .filter(([, to]) => to > tests[0]?.[0])
    .map(([from, to]) => [Math.max(from, tests[0][0]), to]);
  const waiting = {
    trace: "No output has been published yet.",
    drift: "No drift test yet. It takes a reference model, and healthy samples to set the thresholds.",
    fits: "No model has been published yet.",
  };
  const chart = (id, data, ready, draw) =>
    whenChanged(id, data, ready ? draw : () => placeholder(id, waiting[id]));
  const suspectOutput = alarm ? suspects.find((name) => trace?.outputs.includes(name)) : undefined;
  chart("trace", [trace, suspectOutput], trace, () => drawTrace(trace, suspectOutput));
  chart("drift", [tests, untested, onset], tests.length, () => drawDrift(tests, untested, onset));
  chart("fits", fits, fits.length, () => drawFits(fits));
  whenChanged("events", events, () => drawEvents(events));
  whenChanged("ranked", ranked, () => drawRanking(ranked));
  whenChanged("window", [status, plant.silent], () => drawWindow(status ?? {}, plant.silent));
  drawDetectable(plant.detectable);
  if (candidate) whenChanged("candidate", [model, candidate], () => drawCandidate(model, candidate));
  if (model) whenChanged("model", model, () => drawModel(model));
  const shown = model ?? candidate;
  if (!shown) return;
  const named = alarm ? suspects : null;
  whenChanged("explorer", [model, candidate, reference, alarm], () =>
    explorer.show({ model, candidate, reference }, named),
  );
  const notes = [
    "Only a gap between the 95 % bands is a sign of change.",
    shown.scheduling.length &&
      "Both are frozen at each model's mean scheduling, so they move together with it.",
    shown.self_scheduled && FROZEN_CAVEAT,
  ];
  const withheld = shown.self_scheduled && !shown.figures.banded;
  setNotice(byId("trend-note"), reference && !withheld ? notes.filter(Boolean).join(" ") : null);
  drawTrends(trend);
}

function drawTrends(trend) {
  const { input, output } = explorer.path;
  if (trend.input !== input || trend.output !== output) return; // the answer for the new path is on its way
  whenChanged("trend", trend, () => {
    setText(byId("trend-path"), input && `from ${input} to ${output}`);
    drawTrend("gain-trend", trend.time, trend.gain, "Steady-state gain", `${input} ${output}`);
    drawTrend("lag-trend", trend.time, trend.time_constant, "Time constant (s)", "kept");
  });
}

function drawDetectable(detectable) {
  const sizes = detectable.map(
    ([name, share]) => `${name} ${share == null ? "none" : formatPercent(100 * share)}`,
  );
  const sentence = `The smallest change of gain that would raise an alarm: ${sizes.join(", ")}.`;
  setNotice(byId("detectable"), sizes.length ? sentence : null);
}

function drawRanking(ranked) {
  const rows = ranked.flatMap(({ channel, share }) =>
    barRow(channel, share, element("span", {}, `${Math.round(100 * share)} %`)),
  );
  byId("ranking").hidden = !ranked.length;
  byId("ranked").replaceChildren(...rows);
}

function drawFigures(plant) {
  const status = plant.status ?? {};
  const figures = {
    fit: [
      formatPercent(plant.fit),
      plant.fit_kind === "prediction" ? "one step, worst output" : "free run, worst output",
    ],
    usable: controlVerdict(plant),
    age: [
      formatDuration(plant.model_age),
      plant.version == null ? "no model yet" : `version ${plant.version}`,
    ],
    level: [
      formatRatio(plant.drift),
      plant.onset != null
        ? `onset ${formatTime(plant.onset)}`
        : plant.watching
          ? "of the threshold"
          : "not watching",
    ],
    samples: [
      formatCount(status.accepted),
      `window ${formatCount(status.filled)} of ${formatCount(status.window)}`,
    ],
    gaps: [
      formatCount(status.gaps),
      `${formatCount(status.duplicates)} repeated samples, ${formatCount(status.rejected)} bad payloads`,
    ],
  };
  for (const [id, [figure, remark]] of Object.entries(figures)) {
    setText(byId(id).querySelector("b"), figure);
    setText(byId(id).querySelector("small"), remark);
  }
}

function drawEvents(events) {
  const rows = events.map(({ time, state, change, onset, revised }, i) => {
    const next = events[i + 1];
    const remarks = [
      change && onset != null && ` Onset ${formatTime(onset)}.`,
      state === "alarm" && revised && " A revised cause of the same alarm.",
      state === "alarm" && next?.state === "alarm" && next.revised && " Its cause was revised later.",
    ];
    const remark = element("small", {}, ...remarks.filter(Boolean));
    return tableRow("td", [formatTime(time), badge(state), element("span", {}, change ?? "", remark)]);
  });
  rows.reverse();
  setNotice(byId("zone"), events.some(({ time }) => isDate(time)) ? `in ${ZONE} time` : null);
  const none = element("p", { className: "placeholder" }, "None yet.");
  byId("events").replaceChildren(rows.length ? element("table", {}, ...rows) : none);
}
