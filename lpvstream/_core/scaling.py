"""Standard units inside, the user's units outside."""

from dataclasses import dataclass

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._core.lanes import item, put
from lpvstream._core.lazy import cached_property
from lpvstream._core.system import System


@dataclass(frozen=True, eq=False)
class Scaling:
    """standard = (user - centre) / scale, for the columns [u, y, p]. The state is not scaled."""

    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Scaling":
        """Zero mean and unit variance for finite (samples, columns). A constant column keeps its size."""
        columns = np.ascontiguousarray(values.T)
        centre, spread = columns.mean(axis=1), columns.std(axis=1)
        size = np.where(centre == 0, 1.0, np.abs(centre))
        return cls(centre, np.where(spread > 1e-13 * np.abs(centre), spread, size))

    @classmethod
    def identity(cls, columns: int) -> "Scaling":
        return cls(np.zeros(columns), np.ones(columns))

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """A standardised copy. Columns after [u, y, p] stay as they are."""
        standard = np.array(rows, float, order="C")
        standardise(standard, self.terms)
        return standard

    @cached_property
    def terms(self) -> np.ndarray:
        """[centre; scale]"""
        return np.array([self.centre, self.scale], float)

    def inverse(self) -> "Scaling":
        return Scaling(-self.centre / self.scale, 1 / self.scale)

    def to_standard(self, system: System) -> System:
        """The system that relates standardised signals as `system` relates the user's."""
        n, nu, ny = system.order, system.n_inputs, system.n_outputs
        u, y, p = slice(nu), slice(nu, nu + ny), slice(nu + ny, None)
        new = system.copy()
        theta = new.theta
        theta[0] += theta[1:].transpose(1, 2, 0) @ self.centre[p]
        theta[1:] *= self.scale[p, None, None]
        theta[:, :, n + nu] += theta[:, :, n : n + nu] @ self.centre[u]
        theta[:, :, n : n + nu] *= self.scale[u]
        theta[:, :, n + nu + 1 :] *= self.scale[y]
        new["output_offset"][0] -= self.centre[y]
        theta[:, n:] /= self.scale[y, None]
        return new

    def to_user(self, system: System) -> System:
        return self.inverse().to_standard(system)


@kernel
def standardise(rows: np.ndarray, terms: np.ndarray) -> None:
    """In place. NumPy is slow along a short last axis."""
    short_loops()
    width, count = rows.shape[1], terms.shape[1]
    for first in range(0, rows.size, width):
        for c in range(min(count, width)):
            put(rows, first + c, (item(rows, first + c) - item(terms, c)) / item(terms, count + c))
