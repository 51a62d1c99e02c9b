"""The test for timestamps that are too coarse for the grid."""

import math

_MOST_SHARED = 20  # samples under one timestamp, beyond which the clock has stopped


class StampResolution:
    """Notices timestamps that several samples share, and that then leap over grid points."""

    def __init__(self, step: float) -> None:
        self._step = step
        self._shared = 0
        self._streak = 0
        self._tick = math.inf

    @property
    def too_coarse(self) -> bool:
        return self._streak >= 2

    @property
    def stands_still(self) -> bool:
        return self._shared > _MOST_SHARED and not self.too_coarse

    def repeat(self) -> None:
        """A different sample came with the same timestamp."""
        self._shared += 1

    def advance(self, seconds: float) -> None:
        """The timestamp moved on."""
        if self._shared and seconds > 1.5 * self._step:
            self._streak, self._tick = self._streak + 1, min(self._tick, seconds)
        else:
            self._streak, self._tick = 0, math.inf
        self._shared = 0

    def advice(self, subject: str) -> str:
        return (
            f"{subject} are too coarse for sample_time = {self._step:g}: they move in steps of "
            f"{self._tick:.3g} s and several samples share each. Publish finer ones "
            "(in Telegraf, see json_timestamp_units and precision), or raise sample_time."
        )
