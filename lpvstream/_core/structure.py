"""Which entries of the matrices are parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpvstream._core.system import System
from lpvstream._options import MATRICES, OFFSETS

Term = tuple[str, int]  # a matrix, and a position in psi = [1, p]


@dataclass(frozen=True)
class Structure:
    """The terms that are not held at zero, and which offsets exist in the user's units.

    The last `disturbances` states are time-invariant, and apart from the plant: no input
    drives them, and they only add to the outputs.
    """

    terms: frozenset[Term]
    offsets: str
    disturbances: int = 0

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

    def without(self, terms: frozenset[Term]) -> "Structure":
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
        if self.disturbances:
            own = slice(system.order - self.disturbances, system.order)
            mask[:, own] = mask[:, :, own] = False
            mask[0, own, own] = mask[0, system.order :, own] = mask[0, own, -system.n_outputs :] = True
            mask[0, own, system.order + system.n_inputs] = self.offsets != "none"  # on an integrator, a ramp
        return mask

    def size(self, system: System) -> int:
        """The number of parameters, less those that only choose the state's basis and origin."""
        n = system.order - self.disturbances
        origin = system.order * (self.offsets != "none")
        return int(self.mask(system).sum()) - n * n - self.disturbances**2 - origin

    def describe(self, scheduling: Sequence[str]) -> dict[str, Any]:
        """As a snapshot's `structure` has it."""
        return {
            "varying": {
                matrix: [text for i, text in enumerate(scheduling, 1) if (matrix, i) in self.terms]
                for matrix in MATRICES
            },
            "zero": "".join(matrix for matrix in MATRICES if not self.terms_of(matrix)),
            "offsets": self.offsets,
        }
