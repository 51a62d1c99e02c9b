"""Which regressors a predictor has.

A regressor is a *word*: a product of delayed columns of the source [u, y, p] (open loop: [u, y, p, e]).
The word of the sub-Markov parameter C_i A_j B_k is psi_t[i] psi_(t-1)[j] psi_(t-2)[k] u_(t-2): one
*letter* per step, then a signal. Offsets are a constant signal, so their words have letters only.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from lpvstream._core.lazy import cached_property

Factor = tuple[int, int]  # (lag, column)
Word = tuple[Factor, ...]  # sorted; () is the constant 1
Letter = tuple[int, ...]  # columns multiplied at one step; () is the constant basis function
Alphabet = tuple[Letter, ...]


def shifted(word: Word, steps: int) -> Word:
    return tuple((lag + steps, column) for lag, column in word)


def _union(*alphabets: Alphabet) -> Alphabet:
    return tuple(sorted(set(itertools.chain(*alphabets))))


def _product(left: Alphabet, right: Alphabet) -> Alphabet:
    return _union(tuple(tuple(sorted(a + b)) for a in left for b in right))


@dataclass(frozen=True)
class Grammar:
    """Which scheduling factors and signals may stand at each lag of a regressor."""

    n_inputs: int
    n_outputs: int
    n_scheduling: int
    open_loop: bool
    first: Alphabet  # of C
    middle: Alphabet  # of A
    present: Alphabet  # endings at lag 0: a letter of D with an input, or one of the output offset
    last: Alphabet  # endings at later lags: a letter of B, K or the state offset, with its signal

    @classmethod
    def of(
        cls,
        sizes: tuple[int, int, int],
        dependence: Mapping[str, Sequence[int]],
        open_loop: bool,
        offsets_vary: bool,
        feedthrough: bool = True,
    ) -> "Grammar":
        """In closed loop A - K C and B - K D bring in products: the extended scheduling variable."""
        nu, ny, n_p = sizes
        A, B, C, D, K = (((), *((nu + ny + i,) for i in dependence[matrix])) for matrix in "ABCDK")
        D = D if feedthrough else ()
        every = ((), *((nu + ny + i,) for i in range(n_p)))
        # Centring u and y makes offsets vary with the other matrices, even where the user's do not.
        state_offset, output_offset = (every, every) if offsets_vary else (_union(A, B, K), _union(C, D))
        if not open_loop:
            A, B = _union(A, _product(K, C)), _union(B, _product(K, D))
            state_offset = _union(state_offset, _product(K, output_offset))
        inputs = tuple((i,) for i in range(nu))
        noise = tuple((nu + open_loop * (ny + n_p) + i,) for i in range(ny))
        # Leave out each offset's constant term: its regressor is the same as one at a shorter lag.
        present = _union(_product(D, inputs), output_offset[1:])
        last = _union(_product(B, inputs), _product(K, noise), state_offset[1:])
        return cls(nu, ny, n_p, open_loop, C, A, present, last)

    @property
    def n_columns(self) -> int:
        return self.n_inputs + self.n_outputs * (1 + self.open_loop) + self.n_scheduling

    def degree(self, columns: Sequence[int]) -> int:
        """How many of these are scheduling factors."""
        start = self.n_inputs + self.n_outputs
        return sum(start <= column < start + self.n_scheduling for column in columns)


@dataclass(frozen=True)
class Layout:
    """The words up to lag `past` with at most `degree` scheduling factors (None: all).

    `extension` more lags hold the further sub-Markov parameters of a complete Hankel matrix,
    those that start with C_0 A_0^k.
    """

    grammar: Grammar
    past: int
    degree: int | None
    extension: int = 0

    @property
    def depth(self) -> int:
        return self.past + self.extension

    def patterns(self) -> Iterator[list[Alphabet]]:
        """For each lag, the alphabet of every step from 0 to that lag."""
        grammar = self.grammar
        yield [grammar.present]
        for lag in range(1, self.depth + 1):
            steps = [grammar.first, *[grammar.middle] * (lag - 1), grammar.last]
            held = lag - self.past + 1 if lag > self.past else 0
            yield [((),)] * held + steps[held:]

    @cached_property
    def size(self) -> int:
        """The number of words, counted without making them."""
        total = 1
        for pattern in self.patterns():
            by_degree = {0: 1}
            for alphabet in pattern:
                degrees = [0] * len(alphabet) if self.degree is None else map(self.grammar.degree, alphabet)
                longer: dict[int, int] = {}
                for more, (degree, count) in itertools.product(degrees, by_degree.items()):
                    if degree + more <= (self.degree or 0):
                        longer[degree + more] = longer.get(degree + more, 0) + count
                by_degree = longer
            total += sum(by_degree.values())
        return total

    def words(self) -> Iterator[Word]:
        yield ()
        for pattern in self.patterns():
            partial: list[tuple[Word, int]] = [((), 0)]
            for lag, alphabet in enumerate(pattern):
                letters = [
                    (tuple((lag, c) for c in letter), self.grammar.degree(letter)) for letter in alphabet
                ]
                partial = [
                    (word + factors, degree + more)
                    for word, degree in partial
                    for factors, more in letters
                    if self.degree is None or degree + more <= self.degree
                ]
            yield from (word for word, _ in partial)
