// Numbers and names as people read them. Names enter the page as text nodes, never as markup.
"use strict";

const MISSING = "–";

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const byId = (id) => document.getElementById(id);

// Writing the same text again would drop the reader's selection.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function setNotice(node, text) {
  setText(node, text ?? "");
  node.hidden = !text;
}

const formatCount = (value) => (value == null ? MISSING : value.toLocaleString("en-US"));
const formatPercent = (value) => (value == null ? MISSING : `${value.toFixed(1)} %`);
const formatNumber = (value) => (value == null ? MISSING : String(Number(value.toPrecision(4))));
const plural = (count, noun, ending = "s") => `${formatCount(count)} ${noun}${count === 1 ? "" : ending}`;
const formatRatio = (value) => (value == null ? MISSING : `${value.toFixed(value < 10 ? 2 : 0)} ×`);

const TIME_UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["min", 60],
];

function timeUnit(seconds) {
  if (document.body.dataset.clock === "assumed") return ["s", 1]; // each is a sample
  if (seconds > 0 && seconds < 0.1) return ["ms", 0.001];
  return TIME_UNITS.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
}

// In the unit that suits `like`.
function formatSeconds(seconds, like = seconds, format = formatNumber) {
  const [unit, length] = timeUnit(like);
  return seconds == null ? MISSING : `${format(seconds / length)} ${unit}`;
}

const formatDuration = (seconds) => formatSeconds(seconds, Math.max(seconds, 1), Math.round);

// A plant's time is Unix time, or seconds from its own start; three years tell them apart.
const isDate = (seconds) => seconds > 1e8 && seconds < 1e11;

// A report keeps to its files' clock, and the live pages to the reader's.
const IN_UTC = document.body.dataset.zone === "UTC";
const ZONE = IN_UTC ? "UTC" : Intl.DateTimeFormat().resolvedOptions().timeZone;

// In ZONE, spelled as Plotly reads it.
function localDate(seconds) {
  const offset = IN_UTC ? 0 : new Date(seconds * 1000).getTimezoneOffset() * 60;
  return new Date((seconds - offset) * 1000).toISOString().replace("T", " ").replace("Z", "");
}

function formatTime(seconds) {
  if (seconds == null) return MISSING;
  return isDate(seconds) ? localDate(seconds).slice(0, 19) : `${formatCount(seconds)} s`;
}

// [low, value, high] as its value and its band, which is null where the two ends are the value.
function spellBand(band, format) {
  if (band?.[1] == null) return [MISSING, null];
  const [low, value, high] = band.map((end) => (end == null ? "no limit" : format(end, band[1])));
  return [value, band.every((end) => end === band[1]) ? null : `${low} to ${high}`];
}

// What a controller needs to know of a plant's model: a verdict, and the pin and the candidate.
const controlVerdict = ({ version, unusable, pinned, candidate_version: candidate }) => [
  version == null ? "no model" : unusable ? "not usable" : "usable",
  [pinned != null && `version ${pinned} is pinned`, candidate != null && `candidate ${candidate} waits`]
    .filter(Boolean)
    .join(", "),
];

const BADGE_WORDS = { warming: "warming up", unwatched: "not watching" };

function setBadge(node, condition) {
  node.className = `badge ${condition}`;
  setText(node, BADGE_WORDS[condition] ?? condition);
}

function badge(condition) {
  const node = element("span");
  setBadge(node, condition);
  return node;
}

// A name, a bar that is `share` full, and a remark: three cells of a grid of class "bars".
function barRow(name, share, remark) {
  const level = element("i");
  level.style.width = `${100 * Math.min(Math.max(share, 0), 1)}%`;
  return [element("span", {}, name), element("span", { className: "meter" }, level), remark];
}

// Gives a menu these options. It is left alone if it has them, since it may be open.
function setOptions(menu, names) {
  if (JSON.stringify([...menu.options].map(({ value }) => value)) === JSON.stringify(names)) return;
  const chosen = menu.value;
  menu.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
}

const definitions = (facts) =>
  element("dl", {}, ...facts.flatMap(([term, fact]) => [element("dt", {}, term), element("dd", {}, fact)]));

const tableRow = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
