// What the window holds: how old, how well excited, and which regions.
"use strict";

const ACTIVITIES = new Map([
  ["excited", "The inputs are being moved, so the model is learning."],
  ["answering", "The outputs are still answering an earlier move."],
  [
    "regulated",
    "Under control at a fixed setpoint: nothing to learn. Move the setpoint to refresh the model.",
  ],
  ["idle", "The inputs are at rest: nothing to learn until they move."],
  ["stopped", "Stopped or starting up. These samples stay out of the model."],
]);

function drawWindow({ evidence, filled, window: size, sample_time: sampleTime }, silent) {
  const age = (samples) => (sampleTime ? formatDuration(samples * sampleTime) : plural(samples, "sample"));
  const { activity, oldest, newest, stretches, inputs = [], regions = [] } = evidence ?? {};
  const extent = [
    `${formatCount(filled)} of ${formatCount(size)} samples${stretches ? `, in ${plural(stretches, "stretch", "es")}` : ""}.`,
    oldest != null && `The oldest is ${age(oldest)} old.`,
    newest > 0 && `Last excited ${age(newest)} ago.`,
    evidence && newest == null && "It holds no excitation yet.",
  ];
  const group = (title, rows) =>
    rows.length ? [element("h3", {}, title), element("div", { className: "bars" }, ...rows)] : [];
  byId("window").replaceChildren(
    element(
      "p",
      {},
      silent ? "No samples arrive, so nothing is being learned." : (ACTIVITIES.get(activity) ?? ""),
    ),
    element("p", { className: "hint" }, extent.filter(Boolean).join(" ")),
    ...group("Share in which each input was excited", inputs.flatMap(excitationRow)),
    ...group("Share in each region of the scheduling", regions.flatMap(regionRow)),
  );
}

function excitationRow({ name, share, size }) {
  const remark = share
    ? element("span", {}, `${Math.ceil(100 * share)} %, RMS ${formatNumber(size)}`)
    : element("span", { className: "never" }, "never excited");
  return barRow(name, share ?? 0, remark);
}

function regionRow({ name, low, high, shares }) {
  const bins = shares.map((share) => {
    const bin = element("i", { title: formatPercent(100 * share) });
    bin.style.height = share ? `${Math.max((100 * share) / Math.max(...shares), 4)}%` : 0;
    return bin;
  });
  return [
    element("code", {}, name),
    element("span", { className: "strip" }, ...bins),
    element("span", {}, `${formatNumber(low)} to ${formatNumber(high)}`),
  ];
}
