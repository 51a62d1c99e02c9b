"""From text to postfix code, by way of Python's grammar and an allow-list of its nodes."""

import ast
import functools
import math
import re
from collections.abc import Iterator
from itertools import accumulate

from lpvstream._errors import LpvstreamError, counted, suggestion
from lpvstream._signals.expression import Expression, Op, Reference, Step

MAX_CHARACTERS = 2000
MAX_DEPTH = 100
MAX_DELAY = 1000

_SHOWN_CHARACTERS = 80
_TOO_DEEP = f"it is nested more than {MAX_DEPTH} operations or brackets deep."
_OPERATORS = {
    ast.Add: Op.ADD,
    ast.Sub: Op.SUBTRACT,
    ast.Mult: Op.MULTIPLY,
    ast.Div: Op.DIVIDE,
    ast.Pow: Op.POWER,
}
_FUNCTIONS = {op.name.lower(): op for op in Op if op not in (Op.NEGATIVE, *_OPERATORS.values())} | {
    "min": Op.MINIMUM,
    "max": Op.MAXIMUM,
    "asin": Op.ARCSIN,
    "acos": Op.ARCCOS,
    "atan": Op.ARCTAN,
    "atan2": Op.ARCTAN2,
}
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<name>`[^`]+`|{_NAME})|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<sign>\*\*|[-+*/()\[\],^])|\S"
)


def quote(channel: str) -> str:
    """The expression that stands for this channel alone."""
    return channel if re.fullmatch(_NAME, channel) and channel != "pi" else f"`{channel}`"


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Expression:
    """Parse a scheduling expression, or raise LpvstreamError with what is wrong in it."""
    try:
        if len(text) > MAX_CHARACTERS:
            raise LpvstreamError(f"it is longer than {MAX_CHARACTERS} characters.")
        expression = Expression(text, _postfix(text))
        if not expression.references:
            raise LpvstreamError("it names no channel, and a constant term is always included.")
    except LpvstreamError as error:
        shown = repr(text) if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]!r}..."
        raise LpvstreamError(f"Scheduling expression {shown}: {error}") from None
    return expression


def _postfix(text: str) -> tuple[Step, ...]:
    # Python sees placeholders only, so a channel may be called `lambda` or contain any letter.
    names: list[str] = []
    source = []
    for token in _TOKEN.finditer(text):
        if token["name"]:
            source.append(f"_{len(names)}")
            names.append(token["name"])
        elif token["number"]:
            if not math.isfinite(float(token["number"])):
                raise LpvstreamError(f"the number {token['number']} is too large.")
            source.append(repr(float(token["number"])))
        elif token["sign"]:
            source.append(token["sign"].replace("^", "**"))
        else:
            raise LpvstreamError(
                f"{token[0]!r} is not allowed. Put a channel name with such characters in `backticks`."
            )
    if max(accumulate((token == "(") - (token == ")") for token in source), default=0) > MAX_DEPTH:
        raise LpvstreamError(_TOO_DEEP)
    try:
        tree = ast.parse(" ".join(source), mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise LpvstreamError(
            "this is not well-formed arithmetic. Check the brackets and operators, "
            "and put a channel name with spaces in `backticks`."
        ) from None
    return tuple(_steps(tree.body, names, 0))


def _steps(node: ast.expr, names: list[str], depth: int) -> Iterator[Step]:
    if depth > MAX_DEPTH:
        raise LpvstreamError(_TOO_DEEP)
    match node:
        case ast.Constant(value=float(number)):
            yield number
        case ast.Name(id=placeholder):
            name = names[int(placeholder[1:])]
            yield math.pi if name == "pi" else Reference(name.strip("`"), 0)
        case ast.Subscript(value=ast.Name(id=placeholder), slice=index):
            yield Reference(names[int(placeholder[1:])].strip("`"), _delay(index))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            yield from _steps(operand, names, depth + 1)
            if isinstance(sign, ast.USub):
                yield Op.NEGATIVE
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            yield from _steps(left, names, depth + 1)
            yield from _steps(right, names, depth + 1)
            yield _OPERATORS[type(operator)]
        case ast.Call(func=ast.Name(id=placeholder), args=arguments, keywords=[]):
            name = names[int(placeholder[1:])]
            if name not in _FUNCTIONS:
                raise LpvstreamError(f"there is no function {name!r}. {suggestion(name, _FUNCTIONS)}")
            if len(arguments) != _FUNCTIONS[name].operands:
                raise LpvstreamError(f"{name} takes {counted(_FUNCTIONS[name].operands, 'argument')}.")
            for argument in arguments:
                yield from _steps(argument, names, depth + 1)
            yield _FUNCTIONS[name]
        case _:
            raise LpvstreamError("only numbers, channels, + - * / ** and functions are allowed.")


def _delay(index: ast.expr) -> int:
    match index:
        case ast.Constant(value=0.0):
            return 0
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=float(delay))) if (
            delay.is_integer() and delay <= MAX_DELAY
        ):
            return int(delay)
    raise LpvstreamError(f"a delay is a whole number of samples, from [-1] to [-{MAX_DELAY}].")
