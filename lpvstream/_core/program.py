"""Self-scheduled expressions as code that kernels can run on the model's own output."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import inlined, kernel
from lpvstream._core.scaling import Scaling
from lpvstream._signals import Op, Reference, Signals
from lpvstream._signals.expression import Step

NUMBER, LEAF = -1, -2


class Program(NamedTuple):
    code: np.ndarray  # (steps,): an Op, NUMBER or LEAF
    operands: (
        np.ndarray
    )  # (steps,): the number, the leaf's position, or the step that gives the first operand
    spans: np.ndarray  # (expressions, 3): position in p, first step, end
    leaves: np.ndarray  # (leaves, 2): the output's position or -1, and the delay
    centre: np.ndarray  # of [u, y, p]: expressions work in the user's units
    scale: np.ndarray


def encoded(postfix: Sequence[Step], leaves: Sequence[Reference]) -> tuple[np.ndarray, np.ndarray]:
    """`code` and `operands`, of one expression or of several in a row."""
    code, operands, waiting = np.empty(len(postfix), np.int64), np.empty(len(postfix)), list[int]()
    for k, step in enumerate(postfix):
        if isinstance(step, Op):
            code[k], operands[k] = step, waiting[-step.operands]
            del waiting[-step.operands :]
        else:
            code[k], operands[k] = (
                (LEAF, leaves.index(step)) if isinstance(step, Reference) else (NUMBER, step)
            )
        waiting.append(k)
    return code, operands


def assemble(signals: Signals, scaling: Scaling) -> Program:
    steps, spans = list[Step](), []
    for i in signals.self_scheduled:
        spans.append((i, len(steps), len(steps) + len(signals.expressions[i].postfix)))
        steps += signals.expressions[i].postfix
    outputs = signals.outputs
    leaves = [(outputs.index(name) if name in outputs else -1, delay) for name, delay in signals.leaves]
    return Program(
        *encoded(steps, signals.leaves),
        np.array(spans, np.int64).reshape(-1, 3),
        np.array(leaves, np.int64).reshape(-1, 2),
        scaling.centre.copy(),
        scaling.scale.copy(),
    )


@inlined
def evaluate(
    code: np.ndarray, operands: np.ndarray, first: int, end: int,
    rows: np.ndarray, t: int, first_leaf: int, tape: np.ndarray,
) -> float:  # fmt: skip
    """The value of code[first:end], whose leaves are rows[t, first_leaf:].

    tape[0, 2 k] receives the value of step k, and the next entry the slope of the step that uses it.
    """
    for k in range(first, end):
        if code[k] == NUMBER:
            tape[0, 2 * k] = operands[k]
        elif code[k] == LEAF:
            tape[0, 2 * k] = rows[t, first_leaf + int(operands[k])]
        elif code[k] < Op.ADD.value:
            tape[0, 2 * k], tape[0, 2 * k - 1] = _unary(code[k], tape[0, 2 * k - 2])
        else:
            a = 2 * int(operands[k])
            tape[0, 2 * k], tape[0, a + 1], tape[0, 2 * k - 1] = _binary(
                code[k], tape[0, a], tape[0, 2 * k - 2]
            )
    return float(tape[0, 2 * end - 2])


@inlined
def differentiate(code: np.ndarray, operands: np.ndarray, first: int, end: int, tape: np.ndarray) -> None:
    """After `evaluate`: turns the slopes into those of the whole expression, by the chain rule."""
    tape[0, 2 * end - 1] = 1
    for k in range(end - 1, first, -1):
        if code[k] > 0:
            for operand in range(1 + (code[k] >= Op.ADD.value)):
                at, outer = 2 * k - 1 if operand else 2 * int(operands[k]) + 1, tape[0, 2 * k + 1]
                tape[0, at] = outer * tape[0, at] if outer != 0 and tape[0, at] != 0 else 0.0


@kernel
def _unary(op: int, a: float) -> tuple[float, float]:
    """f(a) and f'(a)."""
    if op == Op.NEGATIVE.value:
        return -a, -1.0
    if op == Op.ABS.value:
        return abs(a), np.sign(a)
    if op == Op.SIGN.value:
        return np.sign(a), 0.0
    if op == Op.SQRT.value:
        return np.sqrt(a), 0.5 / np.sqrt(a)
    if op == Op.EXP.value:
        return np.exp(a), np.exp(a)
    if op == Op.LOG.value:
        return np.log(a), 1 / a
    if op == Op.LOG10.value:
        return np.log10(a), 1 / (a * math.log(10))
    if op == Op.SIN.value:
        return np.sin(a), np.cos(a)
    if op == Op.COS.value:
        return np.cos(a), -np.sin(a)
    if op == Op.TAN.value:
        return np.tan(a), 1 / np.cos(a) ** 2
    if op == Op.ARCSIN.value:
        return np.arcsin(a), 1 / np.sqrt(1 - a * a)
    if op == Op.ARCCOS.value:
        return np.arccos(a), -1 / np.sqrt(1 - a * a)
    if op == Op.ARCTAN.value:
        return np.arctan(a), 1 / (1 + a * a)
    if op == Op.SINH.value:
        return np.sinh(a), np.cosh(a)
    if op == Op.COSH.value:
        return np.cosh(a), np.sinh(a)
    value = np.tanh(a)
    return value, 1 - value * value


@inlined
def _binary(op: int, a: float, b: float) -> tuple[float, float, float]:
    """f(a, b), and its derivatives by a and by b."""
    if op == Op.ADD.value:
        return a + b, 1.0, 1.0
    if op == Op.SUBTRACT.value:
        return a - b, 1.0, -1.0
    if op == Op.MULTIPLY.value:
        return a * b, b, a
    if op == Op.MINIMUM.value:
        return (b, 0.0, 1.0) if b < a or math.isnan(b) else (a, 1.0, 0.0)
    if op == Op.MAXIMUM.value:
        return (b, 0.0, 1.0) if b > a or math.isnan(b) else (a, 1.0, 0.0)
    if op == Op.DIVIDE.value:
        return a / b, 1 / b, -a / b / b
    if op == Op.POWER.value:
        lower = a if b == 2 else a * a if b == 3 else a ** (b - 1)
        value = a * lower if b == 2 or b == 3 else a**b
        return value, b * lower, value * np.log(a)
    return np.arctan2(a, b), b / (a * a + b * b), -a / (a * a + b * b)
