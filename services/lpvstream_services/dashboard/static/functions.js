// Each scheduling function as a curve over one of its signals, with the others at the operating point.
"use strict";

const CURVE_POINTS = 101;

const spaced = ([low, high], count) => zeros(count).map((_, k) => low + ((high - low) * k) / (count - 1));

class FunctionCurves {
  #panels = new Map(); // by expression, so that a panel and its menu outlast a new model

  // `values` holds the operating point by channel, and `ranges` each channel's [low, high].
  draw(model, ranges, values) {
    const functions = model.scheduling
      .map((text, i) => ({ text, program: model.programs[i] }))
      .filter(({ program }) => program.length > 1); // a bare channel is a straight line
    for (const [text, { node, chart }] of this.#panels) {
      if (functions.some((kept) => kept.text === text)) continue;
      Plotly.purge(chart);
      node.remove();
      this.#panels.delete(text);
    }
    byId("functions-card").hidden = !functions.length;
    // All panels are laid out before any is drawn, as that sets their width.
    for (const { text } of functions) if (!this.#panels.has(text)) this.#addPanel(text);
    for (const { text, program } of functions)
      this.#drawPanel(this.#panels.get(text), program, ranges, values);
  }

  #addPanel(text) {
    const menu = element("select", { ariaLabel: `Signal of ${text}`, autocomplete: "off" });
    const choice = element("span", { className: "hint" }, " over ", menu);
    const [chart, note] = [element("div"), element("p", { className: "placeholder" })];
    const caption = element("figcaption", {}, element("code", {}, text), choice);
    const node = byId("functions").appendChild(element("figure", {}, caption, chart, note));
    this.#panels.set(text, { node, menu, choice, chart, note });
  }

  #drawPanel(panel, program, ranges, values) {
    const { menu, choice, chart, note } = panel;
    const leaves = leavesOf(program);
    const unknown = leaves.find(({ channel }) => !ranges.has(channel));
    setNotice(note, unknown && `This model does not give the range of ${unknown.channel}.`);
    chart.hidden = Boolean(unknown);
    choice.hidden = chart.hidden || leaves.length < 2;
    if (unknown) return;
    const read = ({ channel }) => values.get(channel) ?? middle(ranges.get(channel));
    const curve = (leaf) => {
      const x = spaced(ranges.get(leaf.channel), CURVE_POINTS);
      return [
        x,
        x.map((value) => evaluate(program, (other) => (sameLeaf(leaf, other) ? value : read(other)))[0]),
      ];
    };
    if (!menu.length) {
      // It opens on the signal that moves the function most.
      const spreads = leaves.map(curve).map(([, y]) => Math.max(...y) - Math.min(...y) || 0);
      setOptions(menu, leaves.map(leafName));
      menu.selectedIndex = spreads.indexOf(Math.max(...spreads));
    }
    menu.onchange = () => this.#drawPanel(panel, program, ranges, values);
    const leaf = leaves[menu.selectedIndex];
    const traces = [
      line("Function", ...curve(leaf), { color: COLORS.model }),
      dotAt(read(leaf), evaluate(program, read)[0]),
    ];
    plot(chart, traces, {
      height: 180,
      margin: { l: 40, r: 12, t: 10, b: 40 },
      showlegend: false,
      uirevision: menu.value,
      xaxis: axis(menu.value),
      yaxis: axis(""),
    });
  }
}
