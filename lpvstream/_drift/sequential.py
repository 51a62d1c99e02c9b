"""The tests on every sample: their thresholds, and their alarm from its first sample to its end."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lpvstream._drift import cusums, witness
from lpvstream._drift.finding import Finding
from lpvstream._drift.profile import Profile
from lpvstream._drift.profiling import Experience, envelope_of
from lpvstream._drift.scanner import STEP_MARGIN, Scanner
from lpvstream._drift.screening import FEATURES
from lpvstream._drift.settings import Settings
from lpvstream._drift.stored import pack, unpack
from lpvstream._drift.tally import Tally
from lpvstream._drift.thresholds import SEQUENTIAL_SHARE, has_white_residuals
from lpvstream._drift.verdicts import Verdict
from lpvstream._model import Model

_FITS = 3.0  # the inflation up to which a plant counts as in the model set
_UNPROVEN = 2.0  # the inflation for a model that was never seen on healthy samples
_CALM_BLOCKS = 2  # without a crossing, before an alarm may end
_PROOF_BLOCKS = 4  # of novel inputs that the reference must fit before they are familiar
_SUSPECT_BLOCKS = 2  # of novel inputs that one fault explains, before it alarms
_LEFT = 0.5  # of the noise variance, that such a fault may leave unexplained

Piece = tuple[np.ndarray, np.ndarray, np.ndarray]  # times, rows, and the rows with delayed inputs


class Event(NamedTuple):
    """A sample that is worth a report of its own: the first tested, or one that raises the alarm."""

    time: float
    tested: int  # samples of this block so far
    statistic: float
    finding: Finding | None


@dataclass
class _Alarm:
    age: int = 0  # samples
    jump: bool = False  # whether it began with the step of a sensor
    gross: bool = False  # whether it has seen any step
    certain: bool = False  # whether its finding explains nearly all of the newest residuals
    calm_blocks: int = 0


@dataclass
class _Status:
    early: bool  # whether the profile rests on the first samples of a window
    announced: bool = False  # whether a first tested sample has been reported
    suspect_blocks: int = 0
    proofs: list[list[float]] = field(default_factory=list)  # the features of novel blocks that passed


class SequentialTests:
    def __init__(
        self, model: Model, profile: Profile, experience: Experience | None, settings: Settings, early: bool
    ) -> None:
        """experience: None for a profile that rests on the model's word."""
        self._model, self.profile, self._settings = model, profile, settings
        self._scanner = Scanner(model, profile, settings.block)
        self.witness = witness.Witness(model.signals, profile, settings.block)
        self._status, self._alarm, self._tally = _Status(early), _Alarm(), Tally()
        self.finding: Finding | None = None
        nothing = Experience(0, np.zeros_like(self._scanner.limits), 0.0, np.full(FEATURES, np.inf))
        self._experience, self._pending = experience or nothing, nothing
        self._set_thresholds()

    @property
    def certain(self) -> bool:
        """Whether the finding needs no second opinion."""
        return self._alarm.certain or self._alarm.jump

    @property
    def explains_all(self) -> bool:
        """Whether the finding's fault, at its size, explains nearly all of the newest residuals."""
        return self._alarm.certain

    def confine(self, limits: np.ndarray) -> None:
        self._scanner.confine(limits)

    def run_up(self, rows: np.ndarray, delayed: np.ndarray) -> None:
        """Follow the rows without testing them."""
        self._scanner.scan(rows, delayed)
        for array in self._scanner.cusums:
            array[:] = 0
        self._status.announced = True

    def test(self, piece: Piece, stopped: np.ndarray | None = None) -> list[Event]:
        """Rows of the present block, as for `Scanner.scan`."""
        times, events, told = piece[0], [], 0
        scan = self._scanner.scan(*piece[1:], stopped)
        verdicts, before = scan.screened.verdicts, self._tally.usable
        ratios, highest = self._tally.add(scan, self._step_limit)

        def event(t: int) -> Event:
            tested = before + int(np.count_nonzero(verdicts[: t + 1] <= Verdict.IDLE))
            return Event(float(times[t]), tested, float(ratios[t]), self.finding)

        if not self._status.announced and self._tally.usable > before:
            self._status.announced = True
            events.append(event(int(np.argmax(verdicts <= Verdict.IDLE))))
        if self.finding is None and highest >= 1:
            t = int(np.argmax(ratios >= 1))
            is_step = bool(scan.steps[t] / self._step_limit >= 1)
            self.witness.add(times, scan, slice(told := t + 1))
            look = self.witness.look(step=is_step)
            found = look.finding if look else Finding("dynamics", None, None, float(times[t]), [])
            self.finding = self.witness.name_stuck(found, 0)
            self._alarm = _Alarm(age=-t, jump=is_step and self.finding.cause == "offset")
            events.append(event(t))
        self.witness.add(times, scan, slice(told, None))
        self._alarm.age += len(times)
        return events

    def end_block(self) -> Tally:
        tally, state, novel = self._tally, self._scanner.cusums, self._tally.verdicts[Verdict.NOVEL]
        unfamiliar = novel + tally.verdicts[Verdict.IDLE] > 0
        highest, crossed = cusums.end_block(*state, self._scanner.limits, unfamiliar)
        tally.statistic = max(tally.statistic, highest)
        tally.misfit = crossed or bool(novel and tally.step >= self._step_limit)
        tally.quiet = not self._fits and tally.swing < self.profile.quiet * self._settings.block
        self._suspect_the_inputs(tally)
        if self.finding and tally.since_crossing is not None:
            self._alarm.calm_blocks = 0
            self._alarm.gross |= tally.step >= self._step_limit
            self.finding = self._look_again(self.finding, tally.since_crossing)
        elif self.finding and self._is_over(tally):
            tally.since_gross_change = self._alarm.calm_blocks * self._alarm.gross
            self.finding, self._alarm = None, _Alarm()
        self._tally = Tally()
        self.witness.end_block()
        return tally

    def learn(self, tally: Tally, healthy: bool) -> None:
        """Sharpen the thresholds with the block.

        They move only when their samples have doubled, so that they cannot creep up with a slow fault.
        """
        old, pending, peaks = self._experience, self._pending, self._scanner.cusums.peaks
        missing = self._settings.healthy_samples - old.samples
        if not healthy:
            pending = pending._replace(samples=0, peaks=0 * peaks, step=0.0)
        elif old.samples and missing > 0:
            pending = pending.joined(tally.verdicts[Verdict.TESTED], peaks, tally.step)
            if pending.samples >= min(old.samples, missing):
                self._experience, pending = old.joined(*pending[:3]), pending._replace(samples=0)
                self._set_thresholds()
        self._pending, peaks[:] = pending, 0

    def try_novelty(self, tally: Tally) -> bool:
        """For a block with novel inputs. Returns whether such inputs are familiar from now on."""
        proofs = self._status.proofs = [] if tally.misfit else [*self._status.proofs, tally.features]
        if len(proofs) < _PROOF_BLOCKS:
            return False
        envelope = np.maximum(self._experience.envelope, envelope_of(np.max(proofs, axis=0)))
        self._experience, self._status.proofs = self._experience._replace(envelope=envelope), []
        self._set_thresholds()
        return True

    def _suspect_the_inputs(self, tally: Tally) -> None:
        """A faulty sensor or a weak actuator makes the inputs novel too.

        But then the outputs carry on within their range, and one gain or offset explains all of the misfit.
        """
        status, profile, block = self._status, self.profile, self._settings.block
        busy = tally.swing >= profile.quiet * block and tally.rest <= 2 * profile.rest + block / 4
        suspect = tally.misfit and busy and not tally.astray and 2 * tally.verdicts[Verdict.NOVEL] > block
        look = self.witness.look(tally.verdicts[Verdict.NOVEL]) if suspect else None
        explained = look and look.certain and look.left < _LEFT
        status.suspect_blocks = status.suspect_blocks + 1 if explained else 0
        if look and status.suspect_blocks >= _SUSPECT_BLOCKS:
            if self.finding is None:
                self.finding, self._alarm = look.finding, _Alarm(age=_SUSPECT_BLOCKS * block)
            tally.since_crossing, tally.misfit = 0, False

    def _look_again(self, finding: Finding, since_crossing: int) -> Finding:
        """Only while the change still shows, and without its first samples, in which the predictor rings."""
        settled = self._alarm.age - self.profile.settle
        showing = since_crossing < self._settings.block // 4 < settled
        if showing and not self.witness.is_stuck(finding) and (look := self.witness.look(settled)):
            finding, self._alarm.certain = replace(look.finding, onset=finding.onset), look.certain
        return self.witness.name_stuck(finding, self._alarm.age)

    def _is_over(self, tally: Tally) -> bool:
        """Whether every CUSUM that crossed is back at zero, after a block without a crossing."""
        state, alarm, half = self._scanner.cusums, self._alarm, self._settings.block / 2
        familiar = tally.verdicts[Verdict.TESTED] >= half
        if not (familiar or (alarm.jump and tally.usable >= half and not tally.misfit)):
            return False
        alarm.calm_blocks += 1
        if alarm.jump:  # it has also pushed tests that a plant at rest could never refute
            pushed = cusums.gain_tests(*self._model.signals.sizes[:2]) if familiar else slice(None)
            state.levels[0, pushed] = state.crossed[0, pushed] = 0
        return alarm.calm_blocks >= _CALM_BLOCKS and not state.crossed[0].any()

    def _set_thresholds(self) -> None:
        (nu, ny, _), experience, model = self._model.signals.sizes, self._experience, self._model
        if experience.samples:
            inflation = cusums.inflation(nu, ny, experience.peaks, experience.samples)
            self._step_limit = max(1.0, STEP_MARGIN * experience.step)
        else:
            inflation, self._step_limit = np.full(len(experience.peaks), _UNPROVEN), STEP_MARGIN
        self._fits = has_white_residuals(model) and bool(max(*inflation, 1 + self.profile.uneven) <= _FITS)
        if not self._fits:
            # A misfit that has shown in some tests will show in the others, in some other operation.
            inflation = np.maximum(inflation, np.quantile(inflation, 0.75))
            if self._status.early and experience.samples < self._settings.window:
                inflation[~cusums.coarsest(nu, ny)] = np.inf
        fitted = self.profile.samples or model.quality.get("samples") or np.inf
        interval = self._settings.false_alarm_interval / SEQUENTIAL_SHARE
        self._scanner.limits = inflation * cusums.textbook_limits(nu, ny, interval, fitted)
        self._scanner.familiarise(experience.envelope, any_rest=self._fits)

    def state(self) -> dict[str, Any]:
        return {
            "status": asdict(self._status),
            "alarm": asdict(self._alarm),
            "tally": asdict(self._tally),
            "finding": self.finding and asdict(self.finding),
            "experience": pack(self._experience._asdict()),
            "pending": pack(self._pending._asdict()),
            "scanner": self._scanner.state(),
        }

    def restore(self, state: dict[str, Any], blocks: list[Piece], rest: list[Piece]) -> None:
        """The newest whole blocks and the rest go through the predictor again, for the witness."""
        for piece in blocks[-witness.BLOCKS - 2 * self.profile.settle // self._settings.block :]:
            self.test(piece)
            self.witness.end_block()
        for piece in rest:
            self.test(piece)
        self._status, self._alarm = _Status(**state["status"]), _Alarm(**state["alarm"])
        self._tally, self.finding = Tally(**state["tally"]), state["finding"] and Finding(**state["finding"])
        self._experience = Experience(**unpack(state["experience"]))
        self._pending = Experience(**unpack(state["pending"]))
        self._scanner.restore(state["scanner"])
        self._set_thresholds()
