"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},  # sums may be reordered, and NaN and infinity keep their meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # nothing calls a kernel by its address, and it takes time to compile
}


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL while running."""
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written, as in a read-only container
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """For what a kernel calls at each sample. A call would count the references to each of its arrays."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    """For kernels to call. `definition` takes Numba's types, and returns a signature and its emitter."""
    return numba.extending.intrinsic(prefer_literal=True)(definition)


@operation
def short_loops(_: Any) -> Any:
    """Tells the compiler that the calling kernel's inner loops run only a few times.

    It then neither unrolls nor vectorises them, whose checks would cost more than the loops, and take long
    to compile.
    """

    def emit(_: Any, builder: Any, *__: Any) -> None:
        builder.function.attributes.add("optsize")

    return numba.types.none(), emit


@operation
def variable(_: Any, constant: Any) -> Any:
    """As a plain value: Numba compiles a kernel again for each constant that another passes it."""
    kind = numba.types.unliteral(constant)
    return kind(kind), lambda _, __, ___, arguments: arguments[0]
