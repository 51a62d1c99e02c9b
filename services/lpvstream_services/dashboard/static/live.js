// Keeps a page current, and says so when it cannot.
"use strict";

const REFRESH_MS = 1000;
const TIMEOUT_MS = 10000;

// Passes the JSON at url() to draw, again and again. Returns a function that refreshes at once.
function follow(url, draw) {
  let timer;
  let newest = 0;
  let lastAnswer = null;

  async function refresh() {
    clearTimeout(timer);
    const request = ++newest;
    const view = await fetchView(url());
    if (request !== newest) return;
    timer = setTimeout(() => document.hidden || refresh(), REFRESH_MS);
    if (view) lastAnswer = new Date();
    showConnection(view, lastAnswer);
    if (view) draw(view);
  }

  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  refresh();
  return refresh;
}

async function fetchView(url) {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

function showConnection(view, lastAnswer) {
  const starting = view?.connected === null;
  const lost = !view?.connected && !starting;
  let trouble = view?.problem;
  if (!view) {
    const since = lastAnswer ? ` This page shows the state at ${lastAnswer.toLocaleTimeString()}.` : "";
    trouble = `The dashboard's server does not answer.${since} Trying again.`;
  } else if (lost) {
    trouble = `Not connected to the MQTT broker, so this page may be out of date. ${view.problem ?? ""}`;
  }
  setNotice(byId("banner"), trouble);
  setText(byId("connection"), lost ? "Disconnected" : starting ? "Starting" : "Live");
  document.body.classList.toggle("disconnected", lost);
}
