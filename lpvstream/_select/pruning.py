"""Which matrices vary, with what, and which offsets exist: terms that the data does not support go."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure, System
from lpvstream._core.information import equilibrated, inverse
from lpvstream._options import MATRICES
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import running, with_least_offsets
from lpvstream._select import judge, policy

_LOOK_AHEAD = 2.5  # times the price
_REFIT_STEPS = 15

_Step = tuple[Structure, Structure, float]  # from, to, and the share of the judge's margin needed to stay


def prune(fit: Fit, offsets_are_open: bool) -> Fit:
    """Wald tests propose which terms go, all at once or else one by one, and the judge decides."""
    path = _elimination(fit, offsets_are_open, fit.memory)
    if not path:
        return fit
    if (smallest := _refit(fit, path[-1][1], 1.0)) is not fit or len(path) == 1:
        return smallest
    for before, after, margin in path:
        offsets = fit.structure.offsets if before.offsets == after.offsets else after.offsets
        fit = _refit(fit, replace(fit.structure.without(before.terms - after.terms), offsets=offsets), margin)
    return fit


def _refit(fit: Fit, structure: Structure, margin: float) -> Fit:
    start = running(fit.problem, fit.system, structure)
    trial = refine(start, _REFIT_STEPS, to_beat=judge.cost_to_beat(start, fit))
    return trial if judge.prefers(trial, fit, margin=margin) else fit


def _elimination(fit: Fit, offsets_are_open: bool, inflation: float) -> list[_Step]:
    """Steps on the quadratic approximation of N V, which together cost less than their price."""
    if offsets_are_open and not fit.structure.disturbances:
        fit = Fit.start(fit.problem, with_least_offsets(fit.system, "none"), fit.structure)
    system, structure = fit.system, fit.structure
    mask = structure.mask(system)
    if (normal := fit.linearise(np.argwhere(mask))) is None:
        return []
    information, scale = equilibrated(normal.information)
    # To first order a change of basis could shrink any term to nothing at no cost, so it is pinned.
    pinned = np.linalg.qr((_basis_changes(system, fit.plant.order)[:, mask] / scale).T)[0]
    information += pinned @ pinned.T
    information.flat[:: len(scale) + 1] += 1e-8
    estimate = system.theta[mask] / scale
    path: list[_Step] = []
    for single_terms in (False, True):
        ahead, balance = [], 0.0
        while candidates := list(_smaller(structure, offsets_are_open, single_terms)):
            active = structure.mask(system)
            kept = active[mask]
            covariance = inverse(information[kept][:, kept])
            values = estimate[kept] + covariance @ (information[kept][:, ~kept] @ estimate[~kept])
            tests = []
            for smaller in candidates:
                gone = np.flatnonzero(~smaller.mask(system)[active])
                wald = values[gone] @ np.linalg.solve(covariance[np.ix_(gone, gone)], values[gone])
                freed = max(structure.size(system) - smaller.size(system), 1)
                # Where a matrix does vary, a term is worth keeping as soon as it lowers the expected error.
                # Not so in K, where a needless one can make the predictor unstable where the data is thin.
                in_gain = bool((structure.terms - smaller.terms) & (structure.terms_of("K") - {("K", 0)}))
                margin = 1.0 if in_gain else 0.0 if single_terms else _margin(structure, smaller)
                price = judge.price(freed * (policy.POLE_FREEDOM if in_gain else 1), 1.0, margin)
                tests.append((wald / inflation / price, smaller, price, margin))
            share, smaller, price, margin = min(tests, key=lambda test: test[0])
            if not share <= _LOOK_AHEAD:
                break
            # Two needless terms can prop each other up, so a dear step stands if the next makes up for it.
            ahead.append((structure, smaller, margin))
            structure, balance = smaller, balance + price * (1 - share)
            if balance >= 0:
                path, ahead, balance = path + ahead, [], 0.0
        if ahead:
            structure = ahead[0][0]
    return path


def _margin(before: Structure, after: Structure) -> float:
    """The user has named the scheduling, so the last matrix that varies needs less proof."""
    was, stays = (any(i for matrix, i in s.terms if matrix != "K") for s in (before, after))
    return 0.5 if was and not stays else 1.0


def _smaller(structure: Structure, offsets_are_open: bool, single_terms: bool) -> Iterator[Structure]:
    for matrix in MATRICES:
        terms = structure.terms_of(matrix)
        varying = terms - {(matrix, 0)}
        if single_terms:
            yield from (structure.without(frozenset([term])) for term in sorted(varying))
        elif varying:
            yield structure.without(varying)
        elif terms and matrix in "DK":
            yield structure.without(terms)
    least = "constant" if structure.disturbances else "none"  # it takes the disturbance's mean
    if offsets_are_open and not single_terms and structure.offsets != least:
        yield replace(structure, offsets="constant" if structure.offsets == "varying" else "none")


def _basis_changes(system: System, plant_order: int) -> np.ndarray:
    """The derivatives of theta by the entries of T at T = I: (entries, *theta.shape).

    T mixes no plant state with a disturbance state.
    """
    in_plant = np.arange(system.order) < plant_order
    changes = system.silent_directions()[:, :-1][in_plant == in_plant[:, None]]
    # Without the offsets, or a move of the state's origin, which is free, could undo the pin.
    changes[..., system.order + system.n_inputs] = 0
    return changes
