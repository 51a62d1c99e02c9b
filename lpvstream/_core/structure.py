"""Which entries of the matrices are parameters."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpvstream._core.system import System
from lpvstream._options import MATRICES, OFFSETS

Term = tuple[str, int]  # a matrix, and a position in psi = [1, p]
_PATH_KEYS = ("owners", "ramps", "absent")


@dataclass(frozen=True)
class Structure:
    """The terms that are not held at zero, and which offsets exist in the user's units.

    The last `disturbances` states are time-invariant, and apart from the plant: no input
    drives them, and they only add to the outputs.

    The rest is for a plant with one output, and names inputs by position.
    owners: for each state but an integrator, the one input whose path it belongs to. Empty if all share all.
    ramps: the inputs that drive an integrator, which is then the plant's last state, with a pole at exactly
        1.
    absent: the inputs with no path.
    """

    terms: frozenset[Term]
    offsets: str
    disturbances: int = 0
    owners: tuple[int, ...] = ()
    ramps: frozenset[int] = frozenset()
    absent: frozenset[int] = frozenset()

    @classmethod
    def allowing(cls, dependence: Mapping[str, Sequence[int]], offsets: str) -> "Structure":
        varying = {(matrix, i + 1) for matrix in MATRICES for i in dependence[matrix]}
        return cls(frozenset(varying | {(matrix, 0) for matrix in MATRICES}), offsets)

    @classmethod
    def of(cls, system: System, disturbances: int = 0) -> "Structure":
        """The smallest structure that holds `system`."""
        system = system.leading(system.order - disturbances)
        terms = {(m, i) for m in MATRICES for i in np.flatnonzero(system[m].any(axis=(1, 2))).tolist()}
        offsets = system.theta[:, :, system.order + system.n_inputs]
        kind = "varying" if offsets[1:].any() else "constant" if offsets.any() else "none"
        return cls(frozenset(terms | {(matrix, 0) for matrix, _ in terms}), kind, disturbances)

    @classmethod
    def described(cls, description: Mapping[str, Any], scheduling: Sequence[str]) -> "Structure":
        """The inverse of `describe`."""
        varying = {m: [scheduling.index(text) for text in description["varying"][m]] for m in MATRICES}
        structure = cls.allowing(varying, OFFSETS[OFFSETS.index(description["offsets"])])
        return structure.without(structure.terms_of(description["zero"]))

    def without(self, terms: Set[Term]) -> "Structure":
        return replace(self, terms=self.terms - terms)

    def terms_of(self, matrices: str) -> frozenset[Term]:
        return frozenset(term for term in self.terms if term[0] in matrices)

    def mask(self, system: System) -> np.ndarray:
        """True for the parameters among system.theta. `np.argwhere` of it is the kernels' `free`."""
        mask = np.zeros(system.theta.shape, bool)
        for matrix, i in self.terms:
            mask[system.places[matrix]][i] = True
        bases = {"none": 0, "constant": 1, "varying": None}[self.offsets]
        mask[:bases, :, system.order + system.n_inputs] = True
        if self.owners or self.ramps:
            n, blocks = system.order - self.disturbances, self.blocks(system.order)
            mask[:, :n, :n] &= blocks[:n] == blocks[:n, None]
            for state, owner in enumerate(self.owners):
                mask[system.places["B"]][:, state] &= np.arange(system.n_inputs) == owner
            if self.ramps:
                mask[:, n - 1, n - 1] = False
                mask[system.places["B"]][:, n - 1] &= np.isin(np.arange(system.n_inputs), list(self.ramps))
        mask[:, :, [system.order + i for i in self.absent]] = False
        if self.disturbances:
            own = slice(system.order - self.disturbances, system.order)
            mask[:, own] = mask[:, :, own] = False
            mask[0, own, own] = mask[0, system.order :, own] = mask[0, own, -system.n_outputs :] = True
            mask[0, own, system.order + system.n_inputs] = self.offsets != "none"  # on an integrator, a ramp
        return mask

    def blocks(self, order: int) -> np.ndarray:
        """For each state, a number that it shares with those that it may mix with."""
        lags = order - self.disturbances - bool(self.ramps)
        return np.array([*(self.owners or [0] * lags), *[-1] * bool(self.ramps), *[-2] * self.disturbances])

    def imposed(self, system: System) -> System:
        """`system` with all that is no parameter at its fixed value."""
        system = System(system.theta * self.mask(system), system.order)
        if self.ramps:
            state = system.order - self.disturbances - 1
            system["A"][0, state, state] = 1
        return system

    def size(self, system: System) -> int:
        """The number of parameters, less those that only choose the state's basis and origin."""
        blocks = self.blocks(system.order)
        origin = system.order * (self.offsets != "none")
        return int(self.mask(system).sum() - np.count_nonzero(blocks == blocks[:, None])) - origin

    def with_paths(self, description: Mapping[str, Any]) -> "Structure":
        """With the `paths` of `describe`. Anything else there is ignored."""
        try:
            owners, ramps, absent = (tuple(map(int, description["paths"][key])) for key in _PATH_KEYS)
        except (KeyError, TypeError, ValueError):
            return self
        return replace(self, owners=owners, ramps=frozenset(ramps), absent=frozenset(absent))

    def describe(self, scheduling: Sequence[str]) -> dict[str, Any]:
        """As a snapshot's `structure` has it."""
        return {
            "varying": {
                matrix: [text for i, text in enumerate(scheduling, 1) if (matrix, i) in self.terms]
                for matrix in MATRICES
            },
            "zero": "".join(matrix for matrix in MATRICES if not self.terms_of(matrix)),
            "offsets": self.offsets,
            "paths": dict(
                zip(_PATH_KEYS, (list(self.owners), sorted(self.ramps), sorted(self.absent)), strict=True)
            ),
        }
