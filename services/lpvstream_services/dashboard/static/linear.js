// Poles and responses. They are computed here, not in Python, so that the sliders also work in a report
// with no server. A complex number is [real, imaginary].
//
// A system is {A, C, paths}. paths[input] lists {delay, B, D}: that input, so many samples late, enters
// by the columns B and D. Dead time thus costs no states.
"use strict";

const add = (a, b) => [a[0] + b[0], a[1] + b[1]];
const subtract = (a, b) => [a[0] - b[0], a[1] - b[1]];
const multiply = (a, b) => [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]];
const scale = (a, factor) => [a[0] * factor, a[1] * factor];
const conjugate = (a) => [a[0], -a[1]];
const modulus = (a) => Math.hypot(a[0], a[1]);
const argument = (a) => Math.atan2(a[1], a[0]);
const polar = (radius, angle) => [radius * Math.cos(angle), radius * Math.sin(angle)];
const divide = (a, b) => scale(multiply(a, conjugate(b)), 1 / (b[0] ** 2 + b[1] ** 2));

const zeros = (n) => Array(n).fill(0);
const dot = (row, vector) => row.reduce((sum, entry, i) => sum + entry * vector[i], 0);
const column = (M, c) => M.map((row) => row[c]);
const identityMinus = (M) => M.map((row, r) => row.map((entry, c) => Number(r === c) - entry));

// The LTI model at scheduling values p: M = M_0 + sum_i p_i M_i for M in A, B, C, D.
function freeze(model, p) {
  const at = ([constant, ...terms]) =>
    constant.map((row, r) => row.map((entry, c) => terms.reduce((sum, M, i) => sum + p[i] * M[r][c], entry)));
  return { A: at(model.A), B: at(model.B), C: at(model.C), D: at(model.D) };
}

// The system from one input to one output, both then numbered 0, with only the states that lie between them.
function between({ A, C, paths }, output, input) {
  const linked = (seeds, feeds) => {
    const found = new Set([...A.keys()].filter(seeds));
    for (const from of found) for (const to of A.keys()) if (feeds(from, to)) found.add(to);
    return found;
  };
  const driven = linked(
    (r) => paths[input].some(({ B }) => B[r]),
    (from, to) => A[to][from],
  );
  const seen = linked(
    (c) => C[output][c],
    (from, to) => A[from][to],
  );
  const pick = (row) => row.filter((_, state) => driven.has(state) && seen.has(state));
  const own = paths[input].map(({ delay, B, D }) => ({ delay, B: pick(B), D: [D[output]] }));
  const live = own.filter(({ B, D }) => [...B, ...D].some(Boolean));
  return { A: pick(A).map(pick), C: [pick(C[output])], paths: [live] };
}

// The sum over an input's paths of (C (zI - A)^-1 B + D) z^-delay, at z = exp(i angle).
function response({ A, C, paths }, output, input, angle) {
  const z = polar(1, angle);
  const delayed = (entry) =>
    paths[input].reduce((sum, path) => add(sum, polar(entry(path), -angle * path.delay)), [0, 0]);
  const rows = A.map((row, r) => [
    ...row.map((a, c) => (r === c ? subtract(z, [a, 0]) : [-a, 0])),
    delayed(({ B }) => B[r]),
  ]);
  const direct = delayed(({ D }) => D[output]);
  return solve(rows).reduce((sum, x, i) => add(sum, scale(x, C[output][i])), direct);
}

// In samples, of a system from `between`.
const deadTime = ({ paths: [own] }) => (own.length ? Math.min(...own.map(({ delay }) => delay)) : 0);

// y_0 ... y_(samples - 1) after a unit step at t = 0.
function stepResponse({ A, C, paths }, output, input, samples) {
  let x = zeros(A.length);
  return zeros(samples).map((_, t) => {
    const arrived = paths[input].filter(({ delay }) => delay <= t);
    const y = arrived.reduce((sum, { D }) => sum + D[output], dot(C[output], x));
    x = A.map((row, r) => arrived.reduce((sum, { B }) => sum + B[r], dot(row, x)));
    return y;
  });
}

// Whether A is stable, which is so if any power of it has a norm below 1. That is quicker than its poles.
function settles(A) {
  for (let squarings = 0; squarings < 32; squarings++) {
    const norm = Math.hypot(...A.flat());
    if (!(norm < Infinity) || norm < 0.5) return norm < 0.5;
    const columns = A.map((_, c) => column(A, c));
    A = A.map((row) => columns.map((other) => dot(row, other)));
  }
  return false;
}

function steadyGain(system, output, input) {
  const path = system && between(system, output, input);
  return path && settles(path.A) ? response(path, 0, 0, 0)[0] : null;
}

const solveReal = (M, b) => column(solve(M.map((row, r) => [...row, b[r]].map((entry) => [entry, 0]))), 0);

// Gauss-Jordan elimination with partial pivoting on the rows of [M b]; returns M^-1 b.
function solve(rows) {
  const n = rows.length;
  for (let k = 0; k < n; k++) {
    let pivot = k;
    for (let r = k + 1; r < n; r++) if (modulus(rows[r][k]) > modulus(rows[pivot][k])) pivot = r;
    [rows[k], rows[pivot]] = [rows[pivot], rows[k]];
    for (let r = 0; r < n; r++) {
      if (r === k) continue;
      const factor = divide(rows[r][k], rows[k][k]);
      for (let c = k; c <= n; c++) rows[r][c] = subtract(rows[r][c], multiply(factor, rows[k][c]));
    }
  }
  return rows.map((row, k) => divide(row[n], row[k]));
}

// Shifted QR steps until the last row holds only an eigenvalue, which is then split off.
function eigenvalues(A) {
  const MOST_STEPS = 500;
  const size = Math.hypot(...A.flat());
  const found = [];
  let H = A.map((row) => row.map((entry) => [entry, 0]));
  for (let last = A.length - 1; last >= 0; last--) {
    const coupling = () => Math.hypot(...H[last].slice(0, last).flat());
    for (let step = 1; step <= MOST_STEPS && coupling() > Number.EPSILON * size; step++) {
      // Now and then an arbitrary shift breaks a cycle, as a permutation matrix causes.
      qrStep(H, step % 10 ? wilkinsonShift(H) : add(H[last][last], polar(coupling(), step)));
    }
    found.push(H[last][last]);
    H = H.slice(0, last).map((row) => row.slice(0, last));
  }
  return found;
}

// The eigenvalue of the trailing 2 x 2 block that is nearer to its last entry.
function wilkinsonShift(H) {
  const [[a, b], [c, d]] = H.slice(-2).map((row) => row.slice(-2));
  const half = scale(subtract(a, d), 0.5);
  const square = add(multiply(half, half), multiply(b, c));
  const root = polar(Math.sqrt(modulus(square)), argument(square) / 2);
  const [first, second] = [add(half, root), subtract(half, root)];
  return add(d, modulus(first) < modulus(second) ? first : second);
}

// In place: H - shift I = Q R by Givens rotations, then H = R Q + shift I.
function qrStep(H, shift) {
  const rotate = (c, s, x, y) => [
    add(multiply(conjugate(c), x), multiply(conjugate(s), y)),
    subtract(multiply(c, y), multiply(s, x)),
  ];
  const rotations = [];
  H.forEach((row, i) => (row[i] = subtract(row[i], shift)));
  for (let i = 0; i < H.length; i++) {
    for (let j = i + 1; j < H.length; j++) {
      const length = Math.hypot(...H[i][i], ...H[j][i]);
      if (length < 1e-300) continue;
      const [c, s] = [scale(H[i][i], 1 / length), scale(H[j][i], 1 / length)];
      for (let k = i; k < H.length; k++) [H[i][k], H[j][k]] = rotate(c, s, H[i][k], H[j][k]);
      rotations.push([i, j, conjugate(c), conjugate(s)]);
    }
  }
  for (const [i, j, c, s] of rotations) {
    for (const row of H) [row[i], row[j]] = rotate(c, s, row[i], row[j]);
  }
  H.forEach((row, i) => (row[i] = add(row[i], shift)));
}

// Phases in degrees with no jumps of a full turn, starting within half a turn of `start`.
function unwrappedPhase(values, start) {
  let previous = start;
  return values.map((value) => {
    const phase = (argument(value) * 180) / Math.PI;
    return (previous = phase + 360 * Math.round((previous - phase) / 360));
  });
}
