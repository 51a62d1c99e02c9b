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
const formatNumber = (value) => String(Number(value.toPrecision(4)));
const formatRatio = (value) => (value == null ? MISSING : `${value.toFixed(value < 10 ? 2 : 0)} ×`);

function formatDuration(seconds) {
  if (seconds == null) return MISSING;
  for (const [unit, length] of [
    ["d", 86400],
    ["h", 3600],
    ["min", 60],
  ]) {
    if (seconds >= 2 * length) return `${Math.round(seconds / length)} ${unit}`;
  }
  return `${Math.round(seconds)} s`;
}

// A plant's time is Unix time, or seconds from its own start; three years tell them apart.
const isDate = (seconds) => seconds > 1e8 && seconds < 1e11;

// In the reader's time zone, spelled as Plotly reads it.
function localDate(seconds) {
  const offset = new Date(seconds * 1000).getTimezoneOffset() * 60;
  return new Date((seconds - offset) * 1000).toISOString().replace("T", " ").replace("Z", "");
}

function formatTime(seconds) {
  if (seconds == null) return MISSING;
  return isDate(seconds) ? localDate(seconds).slice(0, 19) : `${formatCount(seconds)} s`;
}

function setBadge(node, condition) {
  node.className = `badge ${condition}`;
  setText(node, condition === "warming" ? "warming up" : condition);
}

function badge(condition) {
  const node = element("span");
  setBadge(node, condition);
  return node;
}

const tableRow = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
