"""One realization: a pure function of a frozen window, so that any executor can run it."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from lpvstream._core import Samples, Scaling
from lpvstream._errors import DataError
from lpvstream._model import Model
from lpvstream._model.certificate import certified
from lpvstream._options import Options
from lpvstream._select.dataset import Dataset
from lpvstream._select.next_model import Hints, Successor, next_model
from lpvstream._subspace.design import Design
from lpvstream._tracking import gate
from lpvstream._tracking.change import Anchor
from lpvstream._tracking.signature import Signature, signature_of
from lpvstream._tracking.states import Trust
from lpvstream._tracking.steady import Steady
from lpvstream._tracking.sums import FrozenWindow


@dataclass(frozen=True, eq=False)
class Memory:
    """What a realization hands on to the next. Only the model is essential."""

    model: Model | None = None
    hints: Hints = field(default_factory=Hints)
    signature: Signature | None = None  # of the window at the last search
    anchor: Anchor | None = None  # while the window keeps old blocks
    steady: Steady | None = None  # while the new samples alone give the next model


@dataclass(frozen=True, eq=False)
class Increment:
    """All of a job that a steady plant needs."""

    memory: Memory
    samples: Samples  # the new ones, after as many earlier ones as the longest dead time
    first: int  # the tick at which the window starts, once the inputs are delayed
    certificate: str | None


@dataclass(frozen=True, eq=False)
class Job:
    window: FrozenWindow
    options: Options
    sample_time: float
    failures: np.ndarray  # per expression, how often it was not finite
    memory: Memory
    fresh_from: int  # the first tick that the current model has not seen
    keeps_old: bool  # whether the window reaches further back than a sliding one would
    search: bool  # choose order and structure anew
    check_structure: bool  # search if the Gram matrix shows that they have changed
    review_share: float  # of the window that may be newer than the SVD and the bands
    trust: Trust  # of the current model
    refusal: str | None  # why the window has nothing new to teach

    @property
    def fresh(self) -> int:
        return int(np.count_nonzero(self.window.ticks >= self.fresh_from))

    def increment(self) -> Increment | None:
        """None if anything calls for a look at the whole window."""
        model, steady, ticks = self.memory.model, self.memory.steady, self.window.ticks
        if not (model and steady and self.trust is Trust.TRUSTED and self.window.samples.n_segments == 1):
            return None
        if self.refusal or self.search or self.check_structure or self.keeps_old or self.failures.any():
            return None
        first = ticks.item(0) + max(model._delays, default=0)
        if not steady.sums.first <= first < steady.sums.end <= ticks.item(-1):
            return None
        rows = self.window.samples.rows[steady.sums.end - first :]
        samples = replace(self.window.samples, rows=rows, bounds=np.array([0, len(rows)]))
        return Increment(self.memory, samples, first, self.options.certificate)

    def whole(self) -> "Job":
        """One that has no increment."""
        return replace(self, memory=replace(self.memory, steady=None))


@dataclass(frozen=True, eq=False)
class Outcome:
    model: Model | None
    reason: str | None
    memory: Memory
    tried: bool = False  # whether a candidate reached the gate
    searched: bool = False
    rescale: Scaling | None = None  # where the window's sums should be in other units
    outdated_before: int | None = None  # the tick before which the samples are of a plant that has changed


def realize(job: Job) -> Outcome:
    if job.refusal:
        return Outcome(None, job.refusal, job.memory)
    if (increment := job.increment()) and (outcome := advance(increment)):
        return outcome
    job, outdated_before = job.whole(), None
    with contextlib.suppress(DataError):  # a model that diverges on these samples cannot date them
        job, outdated_before = _without_outdated(job)
    try:
        data = Dataset.prepare(job.window.samples, job.options, job.failures)
        outcome = _gated(job, data)
        if not job.window.suits(data.centred.scaling):
            outcome = replace(outcome, rescale=data.centred.scaling)
    except DataError as error:
        outcome = Outcome(None, str(error), job.memory)
    return replace(outcome, outdated_before=outdated_before)


def advance(increment: Increment) -> Outcome | None:
    """None where the whole window must be realized."""
    memory, hints = increment.memory, increment.memory.hints
    assert memory.steady and memory.model and hints.appraisals
    if not (
        found := memory.steady.next(memory.model, hints.appraisals[0], increment.samples, increment.first)
    ):
        return None
    try:
        model = certified(found[0], increment.certificate)
    except DataError:
        return None
    hints = replace(hints, unappraised=hints.unappraised + found[1].sums.end - memory.steady.sums.end)
    return Outcome(model, None, replace(memory, model=model, hints=hints, steady=found[1]), tried=True)


def _without_outdated(job: Job) -> tuple[Job, int | None]:
    """The job with its anchor brought up to date, less the samples that the fresh ones contradict."""
    window, model, anchor = job.window, job.memory.model, job.memory.anchor
    if not job.keeps_old or model is None:
        return replace(job, memory=replace(job.memory, anchor=None)), None
    is_fresh = window.ticks >= job.fresh_from
    if is_fresh.all() or not is_fresh.any():
        return job, None
    if anchor is None or not anchor.covers(model):
        anchor = Anchor.of(model, window.samples.where(~is_fresh), job.fresh_from)
    fresh = window.samples.where(is_fresh)
    if not anchor.is_contradicted(fresh):
        return replace(job, memory=replace(job.memory, anchor=anchor)), None
    # If the current model has followed the change, it was slow, and its second half is still of use.
    sudden = anchor.model is model or anchor.is_contradicted(fresh, model)
    tick = job.fresh_from if sudden else (anchor.tick + job.fresh_from) // 2
    memory, trust = replace(job.memory, anchor=None), max(job.trust, Trust.OUTDATED)
    return replace(job, window=window.since(tick), memory=memory, trust=trust), tick


def _gated(job: Job, data: Dataset) -> Outcome:
    current, streamed = (
        job.memory.model,
        functools.cache(lambda: None if any(data.wraps) else job.window.design(data.centred)),
    )
    signature, restructured = _structure(job, data, streamed)
    # A model that has learned an instant controller predicts too well to be compared with.
    misled = bool(current and data.options.feedthrough is False and current._system["D"].any())
    found = next_model(
        data, current, job.memory.hints, streamed, job.sample_time, fresh=min(job.fresh, len(data.centred)),
        review_share=0.0 if job.check_structure else job.review_share,
        search_anew=job.search or restructured or misled,
        compare=job.trust < Trust.RELEASED and not misled,
    )  # fmt: skip
    model, reason = _passed(found, job)
    memory = replace(job.memory, model=model, hints=found.hints) if model else job.memory
    if model and job.options.refine and not (found.hints.unappraised or job.keeps_old):
        memory = replace(memory, steady=Steady.of(model, data, job.window.ticks))
    if found.searched and memory.model:
        signature = signature_of(data.centred, streamed(), memory.model._delays)
    return Outcome(model, reason, replace(memory, signature=signature), True, found.searched)


def _structure(
    job: Job, data: Dataset, streamed: Callable[[], Design | None]
) -> tuple[Signature | None, bool]:
    """The signature to go on with, and whether the window's differs from it."""
    model, known = job.memory.model, job.memory.signature
    if model is None or job.search or not job.check_structure:
        return known, False
    now = signature_of(data.centred, streamed(), model._delays)
    if now and known and now.basis == known.basis:
        return known, now.differs_from(known)
    return now or known, False


def _passed(found: Successor, job: Job) -> tuple[Model | None, str | None]:
    """The model to publish, or why there is none."""
    if found.model is None:
        return None, found.reason
    reason, current = gate.pointless(found.model), job.memory.model
    if current and job.trust < Trust.RELEASED:
        reason = (
            reason
            or gate.poor(found.model, current)
            or gate.inverted(found.model, current, job.window.samples.u)
        )
    if current and job.trust is Trust.TRUSTED and not found.better:
        reason = reason or gate.narrower(found.model, current)
        reason = reason or (None if found.refutes else gate.different(found.model, current))
    if reason:
        return None, reason
    try:
        return certified(found.model, job.options.certificate), None
    except DataError as error:
        return None, str(error)
