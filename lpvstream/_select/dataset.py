"""Samples that have been checked, cleaned and standardised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Scaling, Structure, System
from lpvstream._core.lazy import cached_property
from lpvstream._core.samples import stretches
from lpvstream._errors import DataError
from lpvstream._labels import Label, belied_by, cleaned, listed, sentence, without
from lpvstream._labels.logs import is_interpolated
from lpvstream._labels.regulation import quiet_spells
from lpvstream._labels.runs import from_common_rest
from lpvstream._options import Options
from lpvstream._select import diagnoses
from lpvstream._select.validation import Split
from lpvstream._signals import Signals
from lpvstream._subspace.layouts import fewest_samples

_RECENT, _LEAD_IN = 4000, 50  # samples
_NEAR_ORIGIN = 5.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Dataset:
    centred: Samples  # zero mean and unit variance
    options: Options
    covariance: np.ndarray  # of the standardised [u, y, p]
    frequencies: list[int]
    warnings: list[str]
    left_out: list[dict[str, Any]]  # as `quality` lists them
    wraps: list[float | None]  # as in `Cleaned`
    held_out: np.ndarray  # the positions of the samples that a fit is reported on
    misplaced_scheduling: bool = False  # a warning says so, and the scheduling is then not called useless
    given: "Dataset | None" = None  # the one with the user's own scheduling, where this has learned one

    @classmethod
    def prepare(cls, samples: Samples, options: Options, failures: np.ndarray) -> "Dataset":
        """Raises DataError with the reason where no model can be had. failures: per expression."""
        signals = samples.signals
        warnings = diagnoses.describe_failures(signals, failures)
        labels: list[Label] = []
        wraps: list[float | None] = [None] * len(signals.outputs)
        if options.clean is False:
            diagnoses.check_sizes(samples)
        else:
            samples, labels, notes, wraps = cleaned(samples)
            quiet = quiet_spells(samples, options.feedthrough)
            samples, labels = without(samples, quiet), labels + quiet
            warnings += notes + [sentence(samples, label) for label in quiet]
        usable = len(samples) if samples.trusted is None else np.count_nonzero(samples.trusted)
        if usable < (needed := fewest_samples(signals, options)):
            shortage = f"Too few samples: {usable} are usable, and a model needs at least {needed}."
            raise DataError(" ".join([*warnings, shortage]))
        longest = max((delay or 0 for delay in options.given_delays(signals.inputs)), default=0)
        if (left := np.count_nonzero(samples.age >= longest)) < needed:
            raise DataError(
                f"Too few samples: only {left} follow a dead time of {longest} without a gap, "
                f"and a model needs {needed} that do."
            )
        left_out, (samples, notes) = listed(samples, labels), from_common_rest(samples)
        warnings += notes
        centred = samples.scaled(Scaling.of(samples.columns.T)).delayed((0,) * len(signals.inputs))
        covariance = diagnoses.check_channels(centred)
        notes, instant_controller = diagnoses.check_regulation(centred, options)
        if instant_controller:
            options = replace(options, feedthrough=False)
        frequencies = diagnoses.count_frequencies(centred)
        held_out = centred.positions[Split(centred, len(centred)).held_out]
        return cls(centred, options, covariance, frequencies, warnings + notes, left_out, wraps, held_out)

    def warned(self, warnings: Sequence[str]) -> "Dataset":
        return replace(self, warnings=[*self.warnings, *warnings]) if warnings else self

    def without_outliers(self, fits: Sequence[Fit]) -> "Dataset":
        """Without the faulty readings that the fits show, or itself if there are none.

        fits: on these samples, one of all outputs or one of each.
        """
        nu, ny, _ = self.centred.signals.sizes
        found: dict[tuple[Any, ...], Label] = {}
        for j, fit in enumerate(fits if self.options.clean is not False else ()):
            for why, column, positions in belied_by(fit):
                assert column is not None
                column += 0 if column < nu or len(fits) == 1 else j if column == nu else ny - 1
                found.setdefault((why, column), Label(why, column, positions))
        if not (labels := list(found.values())):
            return self
        left_out = sorted(self.left_out + listed(self.centred, labels), key=lambda entry: entry["start"])
        cleaner = replace(self, centred=without(self.centred, labels), left_out=left_out)
        return cleaner.warned([sentence(self.centred, label) for label in labels])

    def thinned(self, most: int) -> np.ndarray:
        """Marks about `most` samples. No stretch starts at held-out ones, which cannot give its state."""
        kept, held_out = self.centred.thinned(most), np.isin(self.centred.positions, self.held_out)
        for start in stretches(kept)[:, 0]:
            for first, stop in stretches(held_out) if start else ():
                kept[start:stop] &= start < first - _LEAD_IN
        return kept

    def of_output(self, position: int) -> "Dataset":
        nu, ny, n_p = self.centred.signals.sizes
        kept = [*range(nu), nu + position, *range(nu + ny, nu + ny + n_p)]
        return replace(
            self,
            centred=self.centred.of_output(position),
            covariance=self.covariance[np.ix_(kept, kept)],
            wraps=[self.wraps[position]],
        )

    def lifted(self, scheduling: Sequence[str]) -> "Dataset":
        """With learned expressions in place of the given ones."""
        given = self.centred.signals
        samples = self.centred.lifted(Signals(given.inputs, given.outputs, list(scheduling)))
        if len(samples) < fewest_samples(samples.signals, self.options):
            raise DataError("The learned scheduling is not finite on these samples.")
        centred = samples.scaled(Scaling.of(samples.values))
        depends = self.options.depends and {
            matrix: [text for text in scheduling if text in texts or (texts and text not in given.scheduling)]
            for matrix, texts in self.options.depends.items()
        }
        # An offset that varies with a function of an input is that function as a further input.
        options = replace(self.options, depends=depends, offsets=self.options.offsets or "varying")
        covariance = centred.values.T @ centred.values / len(centred)
        return replace(self, centred=centred, options=options, covariance=covariance, given=self)

    @cached_property
    def interpolated(self) -> list[str]:
        """The outputs that are drawn in straight lines. They start to move before their cause does."""
        outputs = zip(self.centred.signals.outputs, self.centred.y.T, strict=True)
        return [name for name, values in outputs if is_interpolated(values[-_RECENT:])]

    @cached_property
    def keeps_origin(self) -> bool:
        """Whether refinement can tell which offsets exist, for which u and y must keep their zero.

        Signals far from zero, such as absolute pressures, have offsets anyway and need centring.
        """
        if self.options.offsets:
            return self.options.offsets != "varying"
        scaling, n = self.centred.scaling, sum(self.centred.signals.sizes[:2])
        return bool(np.all(np.abs(scaling.centre[:n]) <= _NEAR_ORIGIN * scaling.scale[:n]))

    @property
    def allows_shortcuts(self) -> bool:
        """Whether a search may save time by single precision, and by free runs on part of the samples.

        Both change its path. So not where the scheduling is learned or read from the outputs: such searches
        build on small differences, and ended at worse models. They start from a linear one, which is cheap.
        """
        signals = self.centred.signals
        return bool(signals.scheduling) and not (signals.self_scheduled or self.options.learn)

    @property
    def offsets_are_open(self) -> bool:
        return self.keeps_origin and not self.options.offsets

    @cached_property
    def samples(self) -> Samples:
        """In the units of refinement."""
        if not self.keeps_origin:
            return self.centred
        centre = self.centred.scaling.centre.copy()
        centre[: sum(self.centred.signals.sizes[:2])] = 0
        return self.centred.scaled(Scaling(centre, self.centred.scaling.scale))

    @cached_property
    def structure(self) -> Structure:
        """The largest that the options allow."""
        signals = self.centred.signals
        dependence = self.options.dependence(signals.scheduling)
        # An offset that varies with y[-1] is output feedback in disguise, and hides poles from A.
        only_itself = signals.scheduling and len(signals.self_scheduled) == len(signals.scheduling)
        offsets = self.options.offsets or ("constant" if only_itself and self.keeps_origin else "varying")
        structure = Structure.allowing(dependence, offsets)
        known = (self.options.sign(signals.outputs[0], name) for name in signals.inputs)
        if len(signals.outputs) == 1:
            structure = replace(structure, absent=frozenset(i for i, sign in enumerate(known) if sign == 0))
        return structure.without(structure.terms_of("D")) if self.options.feedthrough is False else structure

    def from_centred(self, system: System) -> System:
        return self.samples.scaling.to_standard(self.centred.scaling.to_user(system))
