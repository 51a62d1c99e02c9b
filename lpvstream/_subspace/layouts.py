"""Which layouts to try for a request, and whether they fit in memory."""

import math
from bisect import bisect
from collections.abc import Iterator

import numpy as np

from lpvstream._errors import DataError, LpvstreamError, counted
from lpvstream._options import OPEN_LOOP_METHODS, Options
from lpvstream._signals import Signals
from lpvstream._subspace.ridge import uses_kernel_form
from lpvstream._subspace.state import WEIGHTINGS
from lpvstream._subspace.words import Grammar, Layout

DEFAULT_METHOD = "pbsid-opt"
MEMORY_LIMIT = 4e9  # bytes

_USUAL_SIZE, _LARGEST_SIZE, _COMPLETE_SIZE = 270, 600, 1500  # regressors
_LEAST_USUAL_PAST, _USUAL_PAST, _LONGEST_PAST = 3, 20, 40
_BYTES_PER_WORD = 4000  # the table is built from Python tuples


def method_of(options: Options) -> str:
    return options.method or DEFAULT_METHOD


def shortest_future(order: int, n_outputs: int) -> int:
    return math.ceil(order / n_outputs)


def longest_future(options: Options, n_outputs: int, past: int) -> int:
    if options.future or not WEIGHTINGS[method_of(options)].complete_hankel:
        return options.future or past
    return min(past, max(3, shortest_future(options.order or 5, n_outputs) + 1))


def shortest_past(options: Options, n_outputs: int) -> int:
    """The shortest past window that can show the given order, or orders up to 4 if none is given."""
    return options.past or max(options.future or 2, shortest_future(options.order or 4, n_outputs) + 1)


def usual_layout(signals: Signals, options: Options) -> Layout:
    """The layout that a stream keeps a Gram matrix of, and that a search starts from."""
    n_outputs = len(signals.outputs)
    for name, window in {"future": options.future, "past": options.past}.items():
        if options.order and window and options.order > window * n_outputs:
            raise LpvstreamError(
                f"order {options.order} needs {name} of at least {shortest_future(options.order, n_outputs)} "
                f"with {counted(n_outputs, 'output')}, not {window}."
            )
    if options.order_criterion and not (options.refine or WEIGHTINGS[method_of(options)].canonical):
        raise LpvstreamError("order_criterion needs a likelihood: use the method cca or ss-arx, or refine.")
    grammar = Grammar.of(
        signals.sizes,
        options.dependence(signals.scheduling),
        open_loop=options.method in OPEN_LOOP_METHODS,
        offsets_vary=options.offsets in (None, "varying"),
        feedthrough=options.feedthrough is not False,
    )
    if options.degree == "full":
        return _longest(grammar, options, None, _COMPLETE_SIZE, _USUAL_PAST)
    return _longest(
        grammar, options, 1 if options.degree is None else options.degree, _USUAL_SIZE, _USUAL_PAST
    )


def layouts_to_try(signals: Signals, options: Options, age: np.ndarray) -> Iterator[Layout]:
    """The usual layout, then a higher degree and a longer past if the options allow. age: as in Samples."""
    usual = usual_layout(signals, options)
    layouts = [usual]
    if options.degree is None and signals.scheduling:
        richer = _longest(usual.grammar, options, 2, _LARGEST_SIZE, usual.past)
        layouts += [richer] * (richer.size <= max(_LARGEST_SIZE, min(_COMPLETE_SIZE, len(age) / 10)))
    if options.degree != "full":
        layouts.append(_longest(usual.grammar, options, usual.degree, _LARGEST_SIZE, _LONGEST_PAST))
    fitted = (_shortened(layout, options, age) for layout in layouts)
    for layout in dict.fromkeys(fitted):
        usable = int(np.count_nonzero(age >= layout.depth))
        if usable < fewest_samples(signals, options):
            raise DataError(
                f"Too few samples: only {usable} of {len(age)} follow {layout.depth} others without a gap, "
                f"and a model needs {fewest_samples(signals, options)} that do."
            )
        check_memory(layout, usable)
        yield layout


def fewest_samples(signals: Signals, options: Options) -> int:
    """Two samples for each coefficient of one state equation, at order 2 if none is given."""
    nu, ny, n_p = signals.sizes
    return max(30, 2 * (1 + n_p) * ((options.order or 2) + nu + ny + 1))


def check_memory(layout: Layout, n_samples: int | None, strips: int = 0) -> None:
    """Refuse a layout that would not fit in memory.

    A stream (n_samples None) cannot use the kernel form, and also stores `strips` partial Gram matrices.
    """
    q = layout.size
    if n_samples is not None and uses_kernel_form(q, n_samples):
        needed = 8 * (6 * n_samples**2 + 4 * n_samples * q * (layout.degree is not None))
    else:
        needed = 8 * (12 + strips) * q**2
    if needed + _BYTES_PER_WORD * q > MEMORY_LIMIT:
        degree = "full" if layout.degree is None else layout.degree
        count = f"{q:,}" if q < 10**15 else f"about 1e{len(str(q)) - 1}"
        raise LpvstreamError(
            f"past={layout.past} with degree={degree!r} makes {count} regressors, which need more than "
            f"{MEMORY_LIMIT / 1e9:.0f} GB. Lower degree or past, or name the matrices that are constant."
        )


def _layout(grammar: Grammar, options: Options, past: int, degree: int | None) -> Layout:
    complete = WEIGHTINGS[method_of(options)].complete_hankel
    return Layout(
        grammar, past, degree, longest_future(options, grammar.n_outputs, past) - 1 if complete else 0
    )


def _longest(grammar: Grammar, options: Options, degree: int | None, size: int, longest: int) -> Layout:
    past = shortest_past(options, grammar.n_outputs)
    if degree == 1 and not options.past:
        past = max(past, _LEAST_USUAL_PAST)
    if not options.past:
        past += bisect(
            range(past + 1, longest + 1), size, key=lambda each: Layout(grammar, each, degree).size
        )
    return _layout(grammar, options, past, degree)


def _shortened(layout: Layout, options: Options, age: np.ndarray) -> Layout:
    """Shorten the past window until 70% of the samples have a full one, despite gaps or a short record."""
    shortest = shortest_past(options, layout.grammar.n_outputs)
    while layout.past > shortest and np.count_nonzero(age >= layout.depth) < 0.7 * len(age):
        layout = _layout(layout.grammar, options, layout.past - 1, layout.degree)
    return layout
