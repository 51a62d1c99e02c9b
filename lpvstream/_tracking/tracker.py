"""The mutable side of tracking: it takes rows, hands out jobs and adopts their outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpvstream._analysis.residuals import WHITE
from lpvstream._model import Model
from lpvstream._options import Options
from lpvstream._select.diagnoses import failed_expressions
from lpvstream._select.next_model import is_white
from lpvstream._signals import Signals
from lpvstream._subspace.layouts import check_memory, fewest_samples, usual_layout
from lpvstream._subspace.table import table_of
from lpvstream._tracking import gate
from lpvstream._tracking.change import Anchor
from lpvstream._tracking.realization import Job, Memory, Outcome
from lpvstream._tracking.states import Mark, SearchPlan, Trust
from lpvstream._tracking.window import BLOCKS, Window
from lpvstream._tracking.window_summary import window_summary

_STATE_FORMAT = 2
_REVIEW_SHARE = 0.5  # of the window; a steady plant, whose new samples are tested more strictly, gets twice
_PUT_OFF = 10  # times as long between routine searches, each of which costs as much as 50 realizations


class Tracker:
    """At most one job is under way at a time. Rows may keep coming meanwhile."""

    def __init__(
        self, signals: Signals, options: Options, window: int, sample_time: float,
        search_every: float = 10.0, reviews_early: float = 0.0,
    ) -> None:  # fmt: skip
        """search_every: the most windows between two searches for order and structure.

        reviews_early: the windows by which all reviews are brought forward.
        """
        signals.check(options)
        layout = usual_layout(signals, options)
        check_memory(layout, None, BLOCKS)
        self._signals, self._options, self._sample_time = signals, options, sample_time
        self._capacity, self._search_every = window, search_every
        self._reviews_early = int(reviews_early * window)
        self.n_regressors = layout.size
        self.enough_samples = min(window, max(window // 10, 10 * fewest_samples(signals, options)))
        self.window = Window(signals, options, table_of(layout), window)
        self._memory = Memory()
        self._failures, self._failed_at = np.zeros(len(signals.scheduling), int), 0
        self._fresh_from = 0  # the first tick that the current model has not seen
        self._trust, self._plan = Trust.TRUSTED, SearchPlan()
        self._job, self._job_tick = Mark(), 0  # when the last one was taken
        self._overtaken = False  # whether the trust has fallen since then

    @property
    def size(self) -> int:
        return len(self.window)

    @property
    def full(self) -> bool:
        return self.size == self._capacity

    @property
    def model(self) -> Model | None:
        return self._memory.model

    def update(self, rows: np.ndarray, running: np.ndarray | None = None) -> None:
        """running: False for the rows at which the plant is known to be stopped."""
        usable = self.window.extend(rows, running)
        if usable < len(rows) and (failures := failed_expressions(self._signals, rows)).any():
            self._failures, self._failed_at = self._recent_failures() + failures, self.window.tick

    def window_rows(self) -> np.ndarray:
        """A copy, with a row of NaN between segments."""
        samples = self.window.freeze(self.window.preview()).samples
        return np.insert(samples.rows, samples.bounds[1:-1], np.nan, axis=0)

    def window_summary(self) -> dict[str, Any]:
        return window_summary(self.window.contents, self._signals)

    def keep_newest(self, count: int) -> None:
        """Forget what came before an abrupt change of the plant, `count` samples ago."""
        self.window.let_go(self.window.tick - count)
        self._memory = replace(self._memory, anchor=None)
        self._lower_trust(Trust.OUTDATED)

    def rebaseline(self) -> None:
        """Do not hold the next model to the current one."""
        self._lower_trust(Trust.RELEASED)

    def start_from(self, model: Model) -> None:
        """Take a model that was fitted elsewhere as the current one."""
        self._memory = Memory(model)
        self.window.dead_time = max(model._delays, default=0)

    def job(self, hurried: bool = False) -> Job:
        """hurried: others wait for the processor, so work that only routine asks for is done less often."""
        window, contents = self.window, self.window.preview()
        frozen, held = window.freeze(contents), contents.held
        review_share = _REVIEW_SHARE * (1 + hurried) * (1 + bool(self._memory.steady))
        review_every, early = int(review_share * self._capacity), self._reviews_early
        check_structure = (contents.taught + early) // review_every > (
            self._job.taught + early
        ) // review_every
        self._job, self._job_tick = Mark(contents.taught, len(frozen.ticks)), window.tick
        self._overtaken = False
        is_new = any(block.teaches for block in held) and (
            held[-1].ticks[-1] >= self._fresh_from or self._trust is Trust.RELEASED
        )
        interval = self._search_every * self._capacity
        # Where more than sensor noise is left, structures differ little, and one search may choose badly.
        if self.model and self._plan.last and (self.model._disturbances or not is_white(self.model, WHITE)):
            interval = min(interval, max(self._plan.last.taught, self._capacity))
        search = self._plan.is_due(self._job, interval * (_PUT_OFF if hurried else 1))
        # A model that leaves only noise seldom needs the Gram matrix in between, and that is dear to send.
        is_settled = self._options.refine and self._memory.hints.appraisals and is_white(self.model, WHITE)
        if is_settled and not (search or check_structure):
            frozen = frozen.without_sums()
        return Job(
            frozen,
            self._options,
            self._sample_time,
            self._recent_failures(),
            self._memory,
            self._fresh_from,
            keeps_old=bool(held and held[0].ticks[0] < window.tick - 1.1 * self._capacity),
            search=search,
            check_structure=check_structure,
            review_share=review_share,
            trust=self._trust,
            refusal=None if is_new else gate.nothing_new(contents, self._signals, self.model is not None),
        )

    def adopt(self, outcome: Outcome) -> None:
        was_white = is_white(self.model, 1e-3)
        self._memory = replace(outcome.memory, anchor=None) if self._overtaken else outcome.memory
        if outcome.outdated_before is not None:
            self.window.let_go(outcome.outdated_before)
            self._trust = max(self._trust, Trust.OUTDATED)
        if outcome.rescale:
            self.window.rescale(outcome.rescale)
        if outcome.searched and not self._overtaken:
            self._plan = self._plan.searched(self._job)
        if outcome.model is None:
            if outcome.tried:
                self._plan = self._plan.refused()
            return
        self.window.dead_time = max(outcome.model._delays, default=0)
        self._fresh_from, self._plan = self._job_tick, self._plan.published()
        if not self._overtaken:
            self._trust = Trust.TRUSTED
        if was_white and not outcome.searched and not is_white(outcome.model, 1e-8):
            self._plan = self._plan.demanded()

    def state(self) -> dict[str, Any]:
        """All but the window, as plain data. `update` does not change it."""
        model, anchor = self.model, self._memory.anchor
        return {
            "format": _STATE_FORMAT,
            "model": model and model.to_dict(compact=True),
            "anchor": anchor and anchor.state(),
            "fresh_from": self._fresh_from,
            "searched_size": self._plan.last.size if self._plan.last else 0,
            "changed": self._trust is Trust.OUTDATED,
            "released": self._trust is Trust.RELEASED,
        }

    def restore(self, state: dict[str, Any], same_ticks: bool) -> None:
        """Call once the window has its samples. same_ticks: whether they are numbered as they were."""
        if state["model"]:
            self.start_from(Model.from_dict(state["model"]))
        if same_ticks and state["format"] > 1:
            self._fresh_from = state["fresh_from"]
            self._memory = replace(self._memory, anchor=state["anchor"] and Anchor.restore(state["anchor"]))
        self._plan = SearchPlan(Mark(self.window.contents.taught, state["searched_size"]))
        if state["released"]:
            self._trust = Trust.RELEASED
        else:
            self._trust = Trust.OUTDATED if state["changed"] else Trust.TRUSTED

    def _lower_trust(self, trust: Trust) -> None:
        self._trust = max(self._trust, trust)
        self._plan, self._overtaken = self._plan.demanded(), True

    def _recent_failures(self) -> np.ndarray:
        return self._failures * (self.window.tick - self._failed_at < self._capacity)
