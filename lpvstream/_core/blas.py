"""SciPy's BLAS and LAPACK, without the interpreter's lock.

Kernels link a routine by name, since a ctypes pointer would stop Numba from caching them.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from lpvstream._core.jit import operation

_DGEMM = "lpvstream_dgemm"
binding.add_symbol(_DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
_dposv = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dposv")
)


def solve_positive(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """matrix^-1 right, for a vector. It reads the upper triangle, and may overwrite it.

    None unless the matrix is positive definite. SciPy's own wrapper would hold up all other threads.
    """
    matrix, solution = np.ascontiguousarray(matrix, float), np.array(right, float)
    if matrix.shape != (len(solution),) * 2 or solution.ndim != 1:
        raise ValueError("the sizes differ")
    size, pitch, one, failed = map(ctypes.c_int, (len(solution), max(len(solution), 1), 1, 0))
    at = ctypes.byref
    _dposv(
        b"L", at(size), at(one), matrix.ctypes.data, at(pitch), solution.ctypes.data, at(pitch), at(failed)
    )
    return None if failed.value else solution


@operation
def add_product(
    _: Any, transpose_a: Any, transpose_b: Any, m: Any, n: Any, k: Any,
    a: Any, a_at: Any, lda: Any, b: Any, b_at: Any, ldb: Any, c: Any, c_at: Any, ldc: Any,
) -> Any:  # fmt: skip
    """C (m, n) += op(A) (m, k) op(B) (k, n), for row-major matrices that start at flat indices of arrays."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def by_reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def flag(i: int) -> Any:
            return by_reference(builder.select(values[i], *(ir.IntType(8)(letter) for letter in b"TN")))

        def size(i: int) -> Any:
            return by_reference(builder.trunc(values[i], ir.IntType(32)))

        def matrix(i: int) -> list[Any]:
            data = context.make_array(signature.args[i])(context, builder, values[i]).data
            return [builder.gep(data, [values[i + 1]]), size(i + 2)]

        # BLAS is column-major, so it computes C' += op(B)' op(A)'.
        one = by_reference(ir.DoubleType()(1.0))
        passed = [flag(1), flag(0), size(3), size(2), size(4), one, *matrix(8), *matrix(5), one, *matrix(11)]
        routine = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(cgutils.get_or_insert_function(builder.module, routine, _DGEMM), passed)

    sizes, matrices = [types.intp] * 3, [kind for x in (a, b, c) for kind in (x, types.intp, types.intp)]
    return types.none(types.boolean, types.boolean, *sizes, *matrices), emit
