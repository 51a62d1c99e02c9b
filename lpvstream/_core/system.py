"""The model's matrices, packed into one array."""

from dataclasses import dataclass

import numpy as np

from lpvstream._core.lazy import cached_property

PARTS = ("A", "B", "C", "D", "K", "state_offset", "output_offset")


@dataclass(frozen=True, eq=False)
class System:
    """[x_(t+1); y_t - e_t] = sum_i psi_t[i] theta[i] [x_t; u_t; 1; e_t], with psi_t = [1, p_t].

    theta has the shape (1 + n_p, n + n_y, n + n_u + 1 + n_y), and each theta[i] is

        [A_i  B_i  state_offset_i   K_i]
        [C_i  D_i  output_offset_i  0  ]
    """

    theta: np.ndarray
    order: int

    @classmethod
    def zeros(cls, order: int, n_inputs: int, n_outputs: int, n_scheduling: int) -> "System":
        shape = (1 + n_scheduling, order + n_outputs, order + n_inputs + 1 + n_outputs)
        return cls(np.zeros(shape), order)

    @classmethod
    def from_parts(cls, **parts: np.ndarray) -> "System":
        """From stacks named as in PARTS. C and B give the sizes, and what is left out is zero."""
        n_basis, n_outputs, order = np.shape(parts["C"])
        system = cls.zeros(order, np.shape(parts["B"])[2], n_outputs, n_basis - 1)
        for name, stack in parts.items():
            system[name][:] = stack
        return system

    @property
    def n_outputs(self) -> int:
        return self.theta.shape[1] - self.order

    @property
    def n_inputs(self) -> int:
        return self.theta.shape[2] - self.theta.shape[1] - 1

    @property
    def n_scheduling(self) -> int:
        return len(self.theta) - 1

    @cached_property
    def places(self) -> dict[str, tuple[slice, slice, slice | int]]:
        """Where each part lies in theta, or in any array of its shape."""
        n, one, every = self.order, self.order + self.n_inputs, slice(None)
        x, y, u, e = slice(n), slice(n, None), slice(n, one), slice(one + 1, None)
        blocks: list[tuple[slice, slice | int]] = [(x, x), (x, u), (y, x), (y, u), (x, e), (x, one), (y, one)]
        return {name: (every, *block) for name, block in zip(PARTS, blocks, strict=True)}

    def __getitem__(self, part: str) -> np.ndarray:
        """A view of one part, as [basis][row][column]."""
        return self.theta[self.places[part]]

    def copy(self) -> "System":
        return System(self.theta.copy(), self.order)

    def leading(self, order: int) -> "System":
        """Without the states after the first `order`."""
        if order == self.order:
            return self
        rest = slice(order, self.order)
        return System(np.delete(np.delete(self.theta, rest, axis=1), rest, axis=2), order)

    def padded(self, count: int, at: int | None = None) -> "System":
        """With `count` more states, all of whose entries are zero, before state `at` or last."""
        places = np.full(count, self.order if at is None else at)
        return System(
            np.insert(np.insert(self.theta, places, 0.0, axis=1), places, 0.0, axis=2), self.order + count
        )

    def transformed(self, T: np.ndarray, shift: np.ndarray | None = None) -> "System":
        """The same responses, with the state T x + shift."""
        n, new = self.order, self.copy()
        new.theta[:, :n] = T @ new.theta[:, :n]
        new.theta[:, :, :n] = new.theta[:, :, :n] @ np.linalg.inv(T)
        if shift is not None:
            new.theta[:, :, n + self.n_inputs] -= new.theta[:, :, :n] @ shift
            new["state_offset"][0] += shift
        return new

    def silent_directions(self) -> np.ndarray:
        """The changes that no output shows: the derivatives of `transformed` by [T, shift] at [I, 0].

        Returns (n, n + 1, *theta.shape).
        """
        n, theta = self.order, self.theta
        directions = np.zeros((n, n + 1, *theta.shape))
        for j, column in enumerate([*range(n), n + self.n_inputs]):
            for i in range(n):
                directions[i, j, :, :, column] -= theta[:, :, i]
                if j < n:
                    directions[i, j, :, i] += theta[:, j]
                else:
                    directions[i, j, 0, i, column] += 1
        return directions
