// The fleet page. Its filters live in the address, so that Back and bookmarks keep them.
"use strict";

const choices = new URLSearchParams(location.search);
const rowsByName = new Map();
const refresh = follow(() => `data/fleet?${choices}`, drawFleet);

function choose(key, value) {
  if (value) choices.set(key, value);
  else choices.delete(key);
  history.replaceState(null, "", String(choices) ? `?${choices}` : location.pathname);
  refresh();
}

byId("search").value = choices.get("search") ?? "";
byId("search").addEventListener("input", (event) => choose("search", event.target.value));
for (const button of document.querySelectorAll("[data-order]")) {
  button.addEventListener("click", () => choose("order", button.dataset.order));
}

function drawFleet({ connected, counts, matching, plants }) {
  const total = Object.values(counts).reduce((sum, count) => sum + count);
  byId("starting").hidden = total > 0 || connected !== null;
  byId("empty").hidden = total > 0 || connected === null;
  byId("fleet").hidden = total === 0;
  setText(byId("total"), `${formatCount(total)} ${total === 1 ? "plant" : "plants"}`);
  document.title = `${counts.alarm ? `(${counts.alarm} in alarm) ` : ""}Fleet · lpvstream`;
  for (const button of document.querySelectorAll("[data-order]")) {
    button.ariaPressed = button.dataset.order === (choices.get("order") ?? "");
  }
  drawCounts(counts);
  drawRows(plants);
  let note = null;
  if (matching === 0) note = "No plant matches the filter.";
  if (matching > plants.length) {
    note = `Showing the first ${formatCount(plants.length)} of ${formatCount(matching)}. Filter to reach the others.`;
  }
  setNotice(byId("note"), note);
}

function drawCounts(counts) {
  for (const [condition, count] of Object.entries(counts)) {
    const button = byId(`count-${condition}`) ?? newCount(condition);
    const chosen = choices.get("condition") === condition;
    setText(button.firstChild, formatCount(count));
    button.ariaPressed = chosen;
    button.hidden = count === 0 && !chosen && !["alarm", "ok"].includes(condition);
  }
}

function newCount(condition) {
  const onclick = () => choose("condition", choices.get("condition") === condition ? "" : condition);
  const properties = { id: `count-${condition}`, className: "count", onclick };
  return byId("counts").appendChild(element("button", properties, element("b"), badge(condition)));
}

// Rows are kept and moved only when they must be, so that a selection survives a refresh.
function drawRows(plants) {
  const shown = new Set(plants.map((plant) => plant.name));
  for (const [name, row] of rowsByName) {
    if (shown.has(name)) continue;
    row.node.remove();
    rowsByName.delete(name);
  }
  const focused = document.activeElement;
  let next = byId("rows").firstChild;
  for (const plant of plants) {
    if (!rowsByName.has(plant.name)) rowsByName.set(plant.name, newRow(plant.name));
    const { node, update } = rowsByName.get(plant.name);
    update(plant);
    if (node === next) next = next.nextSibling;
    else byId("rows").insertBefore(node, next);
  }
  if (focused !== document.activeElement) focused.focus({ preventScroll: true }); // a moved row drops it
}

function newRow(name) {
  const link = element("a", { href: `plant?${new URLSearchParams({ name })}` }, name);
  const [state, explanation, fit, age, ratio, accepted] = Array.from({ length: 6 }, () => element("span"));
  const [verdict, versions, level] = [element("span"), element("small"), element("i")];
  const drift = element(
    "span",
    { className: "drift" },
    element("span", { className: "meter" }, level),
    ratio,
  );

  function update(plant) {
    setBadge(state, plant.condition);
    const doubts = plant.warnings && `Its model has ${plural(plant.warnings, "warning")}.`;
    setText(explanation, [plant.explanation, plant.notice, doubts].filter(Boolean).join(" "));
    const [word, remark] = controlVerdict(plant);
    setText(verdict, word);
    setText(versions, remark);
    verdict.className = word === "not usable" ? "never" : "";
    verdict.title = plant.unusable ?? "";
    setText(fit, formatPercent(plant.fit) + (plant.fit_kind === "prediction" ? " (one-step)" : ""));
    setText(age, formatDuration(plant.model_age));
    setText(ratio, formatRatio(plant.drift));
    setText(accepted, formatCount(plant.accepted));
    level.style.width = `${100 * Math.min(Math.max(plant.drift ?? 0, 0), 1)}%`;
    level.className = plant.drift >= 1 ? "over" : "";
  }
  const control = element("span", {}, verdict, " ", versions);
  const node = tableRow("td", [link, state, explanation, control, fit, age, drift, accepted]);
  const headings = document.querySelectorAll(".plants th");
  [...node.cells].forEach((cell, i) => (cell.dataset.heading = headings[i].textContent)); // for a phone
  return { node, update };
}
