// A path's step response, figures and grade: the browser's twin of `FrozenModel.paths`.
"use strict";

const LONGEST_STEP = 20000; // samples
const STEP_POINTS = 500;
const AT_ONE = 1e-9; // the distance from 1 within which a pole is an integrator's
const GRADES = { good: 0.1, fair: 0.3 }; // the widest band of the step response, as a share of its peak

const peakOf = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
const isIntegrator = (z) => modulus(subtract(z, [1, 0])) < AT_ONE;

// The half-widths at the scheduling p of the gain, of the two times in samples, and of the step response.
function halfWidths({ spread, point }, p, output, input) {
  const psi = [1, ...p.map((value, i) => value - point[i])];
  const width = (M) =>
    Math.sqrt(
      Math.max(
        dot(
          psi,
          M.map((row) => dot(row, psi)),
        ),
        0,
      ),
    );
  return spread?.[output][input].map((M) => (M.flat().includes(null) ? NaN : width(M)));
}

// One path of a model at an operating point from `Scheduled.at`.
class Path {
  constructor({ model, style }, { system, p }, output, input) {
    this.style = style;
    this.sampleTime = model.sample_time;
    this.system = between(system, output, input);
    this.poles = eigenvalues(this.system.A);
    this.widths = halfWidths(model.figures, p, output, input);
    this.delayReach = model.figures.delay_reach?.[output][input];
    this.radius = Math.max(0, ...this.poles.filter((z) => !isIntegrator(z)).map(modulus));
  }

  // The samples in which the slowest mode settles to exp(-depth), or an unstable one shows.
  span(depth = 6) {
    const rate = Math.log(this.radius);
    const settling = rate < 0 ? -depth / rate : Math.min(2 / rate, STEP_POINTS);
    const delay = Math.max(0, ...this.system.paths[0].map((path) => path.delay));
    return Math.ceil(Math.min(1.2 * delay + Math.max(settling, 12), LONGEST_STEP));
  }

  // {x, y, low, high} over seconds. The band has its widest width throughout, and is absent if not known.
  step(samples) {
    const stride = Math.ceil(samples / STEP_POINTS);
    const y = stepResponse(this.system, 0, 0, samples).filter((_, t) => t % stride === 0);
    const curve = { ...this.style, x: y.map((_, k) => k * stride * this.sampleTime), y, held: samples < 100 };
    const reach = this.widths?.[3] * peakOf(y);
    const edge = (sign) => y.map((value) => value && value + sign * reach);
    return reach > 0 ? { ...curve, low: edge(-1), high: edge(1) } : curve;
  }

  // The nearest lag with dead time, which meets the response at 28 % and 63 % of the gain. If the path
  // integrates, the same of its slope. Each figure is [low, value, high] in seconds, or null.
  figures() {
    const steps = stepResponse(this.system, 0, 0, this.span(20));
    if (!steps.some(Boolean)) return { gain: [0, 0, 0], grade: "absent" };
    if (this.radius >= 1) return { unstable: true };
    const rises = steps.map((value, t) => value - (steps[t - 1] ?? 0));
    const atOne = this.poles.some(isIntegrator);
    const integrating = atOne && Math.abs(rises.at(-1)) > 1e-6 * peakOf(rises);
    const curve = integrating ? rises : steps;
    const final = atOne ? curve.at(-1) : response(this.system, 0, 0, 0)[0];
    const progress = curve.map((value) => -Math.log(Math.max(1 - value / final, 1e-9)));
    const [early, late] = [1 / 3, 1].map((level) => {
      const t = progress.findIndex((value) => value >= level);
      return t > 0 ? t - (progress[t] - level) / (progress[t] - progress[t - 1]) : t ? NaN : 0;
    });
    const lag = Math.abs(final) > 0.05 * peakOf(curve) ? 1.5 * (late - early) : NaN;
    const band = (value, index, convert, [below, above] = [0, 0]) => {
      const width = this.widths?.[index] ?? 0;
      const ends = [value - width - below, value, value + width + above].map(convert);
      return Number.isFinite(value) ? ends.map((end) => (Number.isFinite(end) ? end : null)) : null;
    };
    const seconds = (samples) => Math.max(samples, 0) * this.sampleTime;
    return {
      integrating,
      gain: band(final, 0, (gain) => (integrating ? gain / this.sampleTime : gain)),
      time_constant: band(lag, 1, seconds),
      dead_time: band(Math.max(late - lag, 0), 2, seconds, this.delayReach),
      grade: this.widths && (Object.keys(GRADES).find((name) => this.widths[3] <= GRADES[name]) ?? "poor"),
    };
  }
}

// The step responses of paths that are compared, over one span of samples.
function stepsOf(paths) {
  const samples = Math.max(...paths.map((path) => path.span()));
  return paths.map((path) => path.step(samples));
}
