"""Which matrices vary, with what, and which offsets exist: terms that the data does not support go."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure, System
from lpvstream._core.information import equilibrated, inverse
from lpvstream._options import MATRICES
from lpvstream._refine.starts import running, with_least_offsets
from lpvstream._select import score
from lpvstream._select.problems import STEPS, Problems

_LOOK_AHEAD = 2.5  # times the price


def prune(problems: Problems, fit: Fit) -> Fit:
    """Wald tests propose which terms go, all at once or else one by one, and the score decides."""

    def better(structure: Structure) -> Fit:
        trial = problems.refined(running(fit.problem, fit.system, structure), fit, STEPS // 2)
        return min(fit, trial, key=problems.score)

    path = _elimination(problems, fit)
    if not path or (smallest := better(path[-1][1])) is not fit or len(path) == 1:
        return smallest if path else fit
    for before, after in path:
        offsets = fit.structure.offsets if before.offsets == after.offsets else after.offsets
        fit = better(replace(fit.structure.without(before.terms - after.terms), offsets=offsets))
    return fit


def _elimination(problems: Problems, fit: Fit) -> list[tuple[Structure, Structure]]:
    """Steps on the quadratic approximation of N V, which together cost less than their price."""
    inflation, offsets_are_open = fit.memory, problems.data.offsets_are_open
    if offsets_are_open and not fit.structure.disturbances:
        fit = Fit.start(fit.problem, with_least_offsets(fit.system, "none"), fit.structure)
    system, structure = fit.system, fit.structure
    mask = structure.mask(system)
    if (normal := fit.linearise(np.argwhere(mask))) is None:
        return []

    def price(of: Structure) -> float:
        return score.price(fit.with_structure(of), problems.data.options)

    information, scale = equilibrated(normal.information)
    # To first order a change of basis could shrink any term to nothing at no cost, so it is pinned.
    pinned = np.linalg.qr((_basis_changes(system, structure)[:, mask] / scale).T)[0]
    information += pinned @ pinned.T
    information.flat[:: len(scale) + 1] += 1e-8
    estimate = system.theta[mask] / scale
    path: list[tuple[Structure, Structure]] = []
    for single_terms in (False, True):
        ahead, balance = [], 0.0
        while candidates := list(_smaller(structure, offsets_are_open, single_terms)):
            active, tests, present = structure.mask(system), [], price(structure)
            kept = active[mask]
            covariance = inverse(information[kept][:, kept])
            values = estimate[kept] + covariance @ (information[kept][:, ~kept] @ estimate[~kept])
            for smaller in candidates:
                gone = np.flatnonzero(~smaller.mask(system)[active])
                wald = values[gone] @ np.linalg.solve(covariance[np.ix_(gone, gone)], values[gone])
                saved = max(present - price(smaller), 1)
                tests.append((wald / inflation / saved, smaller, saved))
            share, smaller, saved = min(tests, key=lambda test: test[0])
            if not share <= _LOOK_AHEAD:
                break
            # Two needless terms can prop each other up, so a dear step stands if the next makes up for it.
            ahead.append((structure, smaller))
            structure, balance = smaller, balance + saved * (1 - share)
            if balance >= 0:
                path, ahead, balance = path + ahead, [], 0.0
        if ahead:
            structure = ahead[0][0]
    return path


def _smaller(structure: Structure, offsets_are_open: bool, single_terms: bool) -> Iterator[Structure]:
    for matrix in MATRICES:
        terms = structure.terms_of(matrix)
        varying = terms - {(matrix, 0)}
        if single_terms:
            yield from (structure.without(frozenset([term])) for term in sorted(varying))
        elif varying:
            yield structure.without(varying)
        elif terms and matrix in ("D" if structure.ramps else "DK"):
            yield structure.without(terms)
    least = "constant" if structure.disturbances else "none"  # it takes the disturbance's mean
    if offsets_are_open and not single_terms and structure.offsets != least:
        yield replace(structure, offsets="constant" if structure.offsets == "varying" else "none")


def _basis_changes(system: System, structure: Structure) -> np.ndarray:
    """The derivatives of theta by the entries of T at T = I: (entries, *theta.shape).

    T mixes no states of different blocks.
    """
    blocks = structure.blocks(system.order)
    changes = system.silent_directions()[:, :-1][blocks == blocks[:, None]]
    # Without the offsets, or a move of the state's origin, which is free, could undo the pin.
    changes[..., system.order + system.n_inputs] = 0
    return changes
