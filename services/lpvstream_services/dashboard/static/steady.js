// The small-signal model at an operating point: the browser's twin of `Model.at` and `Model.linearize`.
"use strict";

const NEWTON_STEPS = 40;
const STARTS = [0.5, 0.1, 0.9]; // within the range of the outputs
const MOST_STATES = 60; // beyond this the page would hang

const middle = ([low, high]) => low / 2 + high / 2;

const beyond = (value, range) => Math.abs(value - middle(range)) > 0.51 * (range[1] - range[0]);

// A model as a function of signals that the reader can set. `ranges` maps channels to [low, high].
//
// If its scheduling reads its own inputs or outputs, the frozen model is not the response to a small move,
// so it is linearised at a steady state. An expression whose signals have no known range is itself a signal.
class Scheduled {
  constructor(model, ranges) {
    const { inputs, outputs } = model;
    const channels = (program) => leavesOf(program).map(({ channel }) => channel);
    const named = model.programs.flatMap(channels);
    const settable = (name) => ranges.has(name) && !outputs.includes(name);
    const needed = [...inputs, ...named.filter((name) => !outputs.includes(name))];
    this.model = model;
    this.ranges = new Map(ranges);
    this.selfScheduled = model.self_scheduled;
    this.linearised = this.selfScheduled && needed.every(settable);
    this.programs = model.programs.map((program, i) => {
      if (this.linearised || channels(program).every(settable)) return program;
      this.ranges.set(model.scheduling[i], model.scheduling_range[i]);
      return [{ channel: model.scheduling[i], delay: 0 }];
    });
    this.signals = [...new Set(this.linearised ? needed : this.programs.flatMap(channels))];
    this.leaves = this.linearised ? leavesOf(this.programs.flat()) : [];
    this.lags = outputs.map((name) =>
      Math.max(0, ...this.leaves.filter(({ channel }) => channel === name).map(({ delay }) => delay)),
    );
    this.order = this.lags.reduce((sum, lag) => sum + lag, model.order);
  }

  // {system, p, values, several}, where `values` gains the steady outputs. `system` is null if there is none.
  at(values) {
    const point = this.linearised ? this.#steadyState(values) : { values, p: this.#scheduling(values) };
    if (!point?.p.every(Number.isFinite)) return { system: null, p: [], values };
    const system = this.#smallSignal(point);
    const entries = [system.A, system.C, system.paths.flat().map(({ B, D }) => [...B, ...D])].flat(2);
    return { ...point, system: entries.every(Number.isFinite) ? system : null };
  }

  // The expressions and the steady outputs that lie, at a point, beyond what the model was fitted to.
  outside({ p, values }) {
    const { scheduling, scheduling_range: ranges, outputs } = this.model;
    const measured = this.linearised ? outputs.filter((name) => this.ranges.has(name)) : [];
    return [
      ...scheduling.filter((_, i) => beyond(p[i], ranges[i])),
      ...measured.filter((name) => beyond(values.get(name), this.ranges.get(name))),
    ];
  }

  #scheduling(values) {
    return this.programs.map((program) => evaluate(program, ({ channel }) => values.get(channel))[0]);
  }

  // At z = [x; y]: the scheduling, terms[i] = [A_i x + B_i u + offset_i; C_i x + D_i u + offset_i],
  // and next = sum_i psi_i terms[i], which equals z at a steady state.
  #visit(given, z) {
    const { A, B, C, D, state_offset, output_offset, order, inputs, outputs } = this.model;
    const values = new Map([...given, ...outputs.map((name, k) => [name, z[order + k]])]);
    const u = inputs.map((name) => values.get(name));
    const p = this.#scheduling(values);
    const rows = (X, U, offset) => X.map((row, r) => dot(row, z) + dot(U[r], u) + offset[r]);
    const terms = A.map((_, i) => [
      ...rows(A[i], B[i], state_offset[i]),
      ...rows(C[i], D[i], output_offset[i]),
    ]);
    const next = z.map((_, r) => dot([1, ...p], column(terms, r)));
    return { z, values, p, terms, next, error: Math.hypot(...next.map((value, r) => value - z[r])) };
  }

  // How [x_(t+1); y_t] changes, through the scheduling, with the leaves for which `moves` holds.
  #throughScheduling({ z, values, terms }, moves) {
    const slopes = this.programs.map(
      (program) => evaluate(program, (leaf) => values.get(leaf.channel), moves)[1],
    );
    return z.map((_, r) => dot([0, ...slopes], column(terms, r)));
  }

  // Of several steady states, one within the fitted range goes first, and then a stable one.
  #steadyState(given) {
    const { order, outputs } = this.model;
    const ranges = outputs.map((name) => this.ranges.get(name) ?? [-1, 1]);
    const found = STARTS.slice(0, this.lags.some(Boolean) ? undefined : 1).flatMap((share) => {
      const y = ranges.map(([low, high]) => low + share * (high - low));
      const start = this.#visit(given, [...zeros(order), ...y]);
      const x = solveReal(identityMinus(freeze(this.model, start.p).A), start.next);
      return this.#newton(given, x.every(Number.isFinite) ? this.#visit(given, [...x, ...y]) : start) ?? [];
    });
    const doubts = found.map(
      (point) => 2 * Math.sign(this.outside(point).length) + !settles(this.#smallSignal(point).A),
    );
    const [best, ...rivals] = found.filter((_, k) => doubts[k] === Math.min(...doubts));
    const differs = ({ z }) =>
      ranges.some(([low, high], k) => Math.abs(z[order + k] - best.z[order + k]) > 1e-4 * (high - low));
    return best && { ...best, several: rivals.some(differs) };
  }

  #newton(given, point) {
    for (let step = 0; step < NEWTON_STEPS && point.error < Infinity; step++) {
      const { z, next, error } = point;
      const { A, C } = freeze(this.model, point.p);
      const byOutput = this.model.outputs.map((name) =>
        this.#throughScheduling(point, ({ channel }) => channel === name),
      );
      const jacobian = [...A, ...C].map((row, r) => [...row, ...column(byOutput, r)]);
      const residual = next.map((value, r) => value - z[r]);
      const move = solveReal(identityMinus(jacobian), residual);
      const moved = (share) =>
        this.#visit(
          given,
          z.map((value, r) => value + share * move[r]),
        );
      if (error === 0) return point;
      if (Math.hypot(...move) <= 1e-9 * Math.hypot(...z, 1e-9)) return moved(1);
      let share = 1;
      while (!((point = moved(share)).error < error)) if ((share /= 2) < 1e-6) return null;
    }
    return null;
  }

  // The past outputs that the scheduling reads become states. A past input becomes a path with that delay.
  #smallSignal(point) {
    const { order, inputs, outputs, delays, late } = this.model;
    const { A, B, C, D } = freeze(this.model, point.p);
    const effect = (leaf) => this.#throughScheduling(point, (other) => sameLeaf(leaf, other));
    const past = outputs.flatMap((channel, k) =>
      zeros(this.lags[k]).map((_, j) => ({ channel, delay: j + 1, k })),
    );
    // Splits a column of [x_(t+1); y_t] in two. The newest past output is y_t.
    const split = (both) => ({
      B: [...both.slice(0, order), ...past.map(({ delay, k }) => (delay === 1 ? both[order + k] : 0))],
      D: both.slice(order),
    });
    const states = [...A.map((_, c) => column([...A, ...C], c)), ...past.map(effect)].map(split);
    past.forEach(({ delay }, j) => delay > 1 && (states[order + j - 1].B[order + j] = 1));
    const paths = inputs.map((name, i) => {
      const further = late
        .filter(({ input }) => input === i)
        .map(({ delay, column: terms }) => ({
          delay: delays[i] + delay,
          both: terms[0].map((_, r) => dot([1, ...point.p], column(terms, r))),
        }));
      const first = column([...B, ...D], i).map((entry, r) =>
        further.some(({ both }) => both[r]) ? 0 : entry,
      );
      const scheduled = this.leaves
        .filter(({ channel }) => channel === name)
        .map((leaf) => ({ delay: leaf.delay, both: effect(leaf) }));
      return [{ delay: delays[i], both: first }, ...further, ...scheduled].map(({ delay, both }) => ({
        delay,
        ...split(both),
      }));
    });
    return {
      A: states.map((_, r) => states.map((state) => state.B[r])),
      C: outputs.map((_, k) => states.map((state) => state.D[k])),
      paths,
    };
  }
}
