"""The expression parser, and its two interpreters."""

import math

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from lpvstream import LpvstreamError
from lpvstream._core import Scaling
from lpvstream._core.program import LEAF, assemble, differentiate, evaluate
from lpvstream._signals import Op, Reference, Signals, parse, quote
from lpvstream._signals.parser import _FUNCTIONS, MAX_CHARACTERS, MAX_DELAY, MAX_DEPTH

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(max_examples=300, deadline=None, derandomize=True)


def value_of(text, values):
    """values: {Reference: number}"""
    with np.errstate(all="ignore"):
        return float(parse(text).evaluate(lambda reference: np.array([values[reference]], float))[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b * 2", 8),
        ("a - b - 1", -2),
        ("a / b / 2", 1 / 3),
        ("-a**2", -4),
        ("a^b^2", 512),
        ("1 + a^2 * 3", 13),
        ("a ** -1", 0.5),
        ("+a * .5e1 + 007", 17),
        ("cos(pi * a)", 1),
        ("atan2(a, b)", math.atan2(2, 3)),
        ("max(a, b) - min(a, b)", 1),
        ("log(a) + log10(100 * a / 2)", math.log(2) + 2),
        ("a[-1] - a[0]", 3),
        ("`flow (l/s)`[-2] * lambda", 77),
        (" a\n* b ", 6),
    ],
)
def test_arithmetic_means_what_it_does_on_paper(text, expected):
    values = {("a", 0): 2, ("b", 0): 3, ("a", 1): 5, ("flow (l/s)", 2): 7, ("lambda", 0): 11}
    assert value_of(text, values) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not well-formed"),
        ("a +", "not well-formed"),
        ("motor speed", "`backticks`"),
        ("2a", "not well-formed"),
        ("line.speed", "'.' is not allowed"),
        ("a if b else c", "not well-formed"),
        ("a // b", "not well-formed"),
        ("a > 0", "'>' is not allowed"),
        ("a, b", "only numbers, channels"),
        ("sin(*a)", "only numbers, channels"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("sin(a, b)", "takes 1 argument"),
        ("2 * pi", "names no channel"),
        ("1e999 * a", "too large"),
        ("a[1]", "whole number of samples"),
        ("a[-1.5]", "whole number of samples"),
        ("a[-b]", "whole number of samples"),
        ("(a + b)[-1]", "only numbers, channels"),
        (f"a[-{MAX_DELAY + 1}]", f"-{MAX_DELAY}"),
        ("a" * (MAX_CHARACTERS + 1), f"longer than {MAX_CHARACTERS}"),
        ("-" * (MAX_DEPTH + 1) + "a", f"more than {MAX_DEPTH}"),
        ("-" * 1999 + "a", f"more than {MAX_DEPTH}"),
        ("(" * 999 + "a" + ")" * 999, f"more than {MAX_DEPTH}"),
        ("a" + "^a" * 999, f"more than {MAX_DEPTH}"),
        ("a" + "+a" * 999, f"more than {MAX_DEPTH}"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_allowed_is_refused_with_the_cause(text, message):
    with pytest.raises(LpvstreamError, match=message) as caught:
        parse(text)
    assert len(str(caught.value)) < 300


def test_the_limits_themselves_are_allowed():
    assert parse(f"a[-{MAX_DELAY}]").references == (("a", MAX_DELAY),)
    assert parse("a" * MAX_CHARACTERS).references
    assert value_of("-(" * MAX_DEPTH + "a" + ")" * MAX_DEPTH, {("a", 0): 2}) == 2
    assert value_of("a * 9^9^9^9", {("a", 0): 2}) == math.inf  # and no endless integer power


def test_python_is_not_run(tmp_path):
    marker = tmp_path / "marker"
    for text in (
        f"open({str(marker)!r}, 'w')",
        f"open(`{marker}`, w)",
        "a.__class__",
        "exec(a)",
        "[a for a in b]",
    ):
        with pytest.raises(LpvstreamError):
            parse(text)
    assert parse(f"`open({str(marker)!r}, 'w')`").references[0].channel.startswith("open(")
    assert not marker.exists()


PIECES = [
    *"ab_01.e()[],+-*/^`'\\:= \n\0é²٣\ud800",
    "**",
    "sin",
    "max",
    "pi",
    "lambda",
    "None",
    "[-1]",
    "1e308",
]


@seeded
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_refused_or_gives_code_that_runs(text):
    try:
        expression = parse(text)
    except LpvstreamError as error:
        assert str(error).encode()
        return
    assert all(isinstance(step, Op | Reference | float) for step in expression.postfix)
    with np.errstate(all="ignore"):
        assert expression.evaluate(lambda _: np.ones(3)).shape == (3,)


@seeded
@given(st.text(min_size=1, max_size=20).filter(lambda name: "`" not in name))
@example("pi")
@example("sin")
def test_a_quoted_name_stands_for_its_channel(name):
    assert parse(quote(name)).postfix == (Reference(name, 0),)


LEAVES = (Reference("y", 1), Reference("y", 2), Reference("v", 0))
UNARY = [f"{name}({{}})" for name, op in _FUNCTIONS.items() if op.operands == 1] + ["-({})", "({})^2"]
BINARY = [f"{name}({{}}, {{}})" for name, op in _FUNCTIONS.items() if op.operands == 2] + [
    f"({{}}) {sign} ({{}})" for sign in "+-*/^"
]
TEXTS = st.recursive(
    st.sampled_from(["y[-1]", "y[-2]", "v", "2", "0.3"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


def compiled(text, values, by):
    """The kernel's value, and its derivative by the reference `by`."""
    signals = Signals([], ["y"], [text])
    program = assemble(signals, Scaling.identity(2))
    leaves = np.array([values[leaf] for leaf in signals.leaves], float)
    code, operands, steps = program.code, program.operands, len(program.code)
    value = evaluate(code, operands, 0, steps, leaves[None], 0, 0, tape := np.empty((1, 2 * steps)))
    differentiate(code, operands, 0, steps, tape)
    slopes = tape[0, 1::2][(code == LEAF) & (operands == signals.leaves.index(by))]
    return value, slopes[np.isfinite(slopes)].sum()


def difference(text, values, by, step):
    return (value_of(text, values | {by: values[by] + step}) - value_of(text, values)) / step


@pytest.mark.parametrize("template", UNARY + BINARY)
def test_every_operation_has_its_value_and_derivatives_in_the_kernel(template):
    text, values = template.format("y[-1]", "y[-2]"), dict(zip(LEAVES, (0.4, 0.7, 0), strict=True))
    for by in parse(text).references:
        value, slope = compiled(text, values, by)
        assert value == pytest.approx(value_of(text, values), rel=1e-14)
        assert slope == pytest.approx(difference(text, values, by, 1e-7), rel=1e-5)


@seeded
@given(TEXTS, st.integers(0, 1000))
@example("sign(sqrt(-y[-1]^2))", 0)
@example("min(y[-1], sqrt(-y[-1]^2))", 0)
@example("max(y[-1], sqrt(-y[-1]^2))", 0)
def test_the_kernel_equals_numpy_and_finite_differences(text, seed):
    assume("y[-1]" in text)
    values = dict(zip(LEAVES, np.random.default_rng(seed).uniform(-2, 2, 3), strict=True))
    value, slope = compiled(text, values, LEAVES[0])
    assert value == pytest.approx(value_of(text, values), rel=1e-9, abs=1e-12, nan_ok=True)
    left, right = (difference(text, values, LEAVES[0], step) for step in (-1e-6, 1e-6))
    if abs(value) < 1e3 and abs(left - right) < 1e-3:  # smooth here
        assert slope == pytest.approx((left + right) / 2, rel=1e-5, abs=1e-5)
