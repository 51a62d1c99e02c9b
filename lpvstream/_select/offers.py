"""Which scheduling functions are worth a refinement, by a score test at the present fit.

With a function's terms at zero, a Gauss-Newton step promises to remove the share g' H^-1 g / (N n_y) of
the errors' variance. Each is tested as one further input, through the offsets, and as a factor of the
matrices.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from lpvstream._core.cores import on_all_cores
from lpvstream._errors import DataError
from lpvstream._refine.optimise import damped_step
from lpvstream._select.functions import Function
from lpvstream._select.learned import Learned

_TERMS_IN_A_PASS = 200  # its work grows with their square
_BEST = 3


class Offer(NamedTuple):
    function: Function
    matrices: frozenset[str]  # that vary with it
    gain: float  # in V

    def start(self, old: Learned) -> Learned:
        new = old.with_functions(*old.functions, self.function.tight if self.matrices else self.function)
        return new.with_terms((matrix, len(new.functions)) for matrix in self.matrices)


def best_offers(old: Learned, candidates: Iterable[Function]) -> list[Offer]:
    """The best first."""
    known = {function.text for function in old.functions}
    fresh = list({f.text: f for f in candidates if f.text not in known and f.is_readable}.values())
    terms, batches = min(_TERMS_IN_A_PASS, len(old.fit.errors) // 4), list[tuple[list[Function], bool]]()
    # Matrices take most of the work, and are tested only where enough misfit is left to pay for their risk.
    for varies, each in ((True, old.fit.system.theta[0].size), (False, old.fit.system.theta.shape[1])):
        alike = [f for f in fresh if (f.risk <= max(old.fit.above_noise, 0)) == varies]
        size = max(terms // each, 1)
        batches += [(alike[k : k + size], varies) for k in range(0, len(alike), size)]
    offers = sorted(
        chain(*on_all_cores(lambda batch: list(_offers(old, *batch)), batches)),
        key=lambda offer: old.unit_price * (offer.function.price + bool(offer.matrices)) - offer.gain,
    )
    # Further inputs have few parameters, and a promise leaves out what the numbers inside a function will
    # gain. So the best of each family is tried too.
    by_family = {offer.function.family: offer for offer in reversed(offers) if not offer.matrices}
    return [offer for k, offer in enumerate(offers) if k < _BEST or offer in by_family.values()]


def _offers(old: Learned, functions: Sequence[Function], varies: bool) -> Iterator[Offer]:
    """From one pass. A function that the others already span gets none."""
    try:
        new, first = old.with_functions(*old.functions, *functions), len(old.functions) + 1
    except DataError:  # too few samples for so many
        return
    data, system = new.problems.data, new.fit.system
    terms = {(matrix, i) for matrix, i in data.structure.terms if varies and i >= first and matrix != "K"}
    widest = new.with_terms(terms).fit
    free = np.argwhere(mask := widest.structure.mask(system))
    if (normal := widest.linearise(free)) is None:
        return
    narrow, n_io = new.fit.structure.mask(system)[mask], system.n_inputs + system.n_outputs
    covariance = data.covariance[n_io:, n_io:]
    for i, function in enumerate(functions, first):
        beside = [*range(first - 1), i - 1]
        if np.linalg.eigvalsh(covariance[np.ix_(beside, beside)])[0] < 1e-6:
            continue
        wide = (free[:, 0] < first) | (free[:, 0] == i)
        for matrices in dict.fromkeys([frozenset[str](), frozenset(m for m, j in terms if j == i)]):
            own = normal.part(wide if matrices else wide & narrow)
            share = own.gradient @ damped_step(own) / widest.problem.count / system.n_outputs
            yield Offer(function, matrices, -system.n_outputs * np.log(max(1 - share, 1e-3)))
