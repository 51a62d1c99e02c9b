// The page of one plant.
"use strict";

const plantName = new URLSearchParams(location.search).get("name") ?? "";
const query = new URLSearchParams({ name: plantName });
const frozenView = new FrozenView();
const drawn = new Map();

document.title = `${plantName} · lpvstream`;
setText(byId("name"), plantName);
byId("download").href = `data/model?${query}`;
follow(() => `data/plant?${query}`, drawPlant);

function whenChanged(part, data, draw) {
  const fingerprint = JSON.stringify(data);
  if (drawn.get(part) !== fingerprint) draw();
  drawn.set(part, fingerprint);
}

function drawPlant({ plant }) {
  byId("unknown").hidden = Boolean(plant);
  byId("plant").hidden = byId("condition").hidden = !plant;
  byId("download").hidden = byId("model").hidden = !plant?.model;
  setText(byId("explanation"), plant?.explanation ?? "");
  if (!plant) return;
  setText(byId("service"), plant.service ? `Followed by the service ${plant.service}` : "");
  setBadge(byId("condition"), plant.condition);
  const rejection = plant.status?.last_rejection;
  setNotice(byId("notice"), plant.notice);
  setNotice(byId("rejection"), rejection && `The last bad payload: ${rejection}`);
  drawFigures(plant);

  const { trace, onset, fits, events, model, reference } = plant;
  // Calibration has no statistic. One such test is kept, to break the line after a rebaseline.
  const tests = plant.tests.filter(([, statistic], i, all) => statistic != null || all[i - 1]?.[1] != null);
  const waiting = {
    trace: "No output has been published yet.",
    drift: "No drift test yet. It takes one window for the reference model, and one to calibrate.",
    fits: "No model has been published yet.",
  };
  const chart = (id, data, ready, draw) =>
    whenChanged(id, data, ready ? draw : () => placeholder(id, waiting[id]));
  chart("trace", trace, trace, () => drawTrace(trace));
  chart("drift", [tests, onset], tests.length, () => drawDrift(tests, onset));
  chart("fits", fits, fits.length, () => drawFits(fits));
  whenChanged("events", events, () => drawEvents(events));
  if (!model) return;
  whenChanged("model", [model, reference], () => {
    drawSummary(model);
    drawSingularValues(model);
    frozenView.show(model, reference);
  });
}

function drawFigures(plant) {
  const status = plant.status ?? {};
  const figures = {
    fit: [
      formatPercent(plant.fit),
      plant.fit_kind === "prediction" ? "one step, worst output" : "free run, worst output",
    ],
    age: [
      formatDuration(plant.model_age),
      plant.version == null ? "no model yet" : `version ${plant.version}`,
    ],
    level: [
      formatRatio(plant.drift),
      plant.onset == null ? "of the threshold" : `onset ${formatTime(plant.onset)}`,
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
  const rows = events.toReversed().map(({ time, state, change, onset }) => {
    const since = change && onset != null ? element("small", {}, ` Onset ${formatTime(onset)}`) : "";
    return tableRow("td", [formatTime(time), badge(state), element("span", {}, change ?? "", since)]);
  });
  const none = element("p", { className: "placeholder" }, "None yet.");
  byId("events").replaceChildren(rows.length ? element("table", {}, ...rows) : none);
}
