"""What a monitor is told besides its reference."""

from dataclasses import dataclass

FEWEST_BLOCKS = 4  # to calibrate on


@dataclass(frozen=True)
class Settings:
    block: int  # samples between reports
    window: int
    false_alarm_interval: int

    @property
    def healthy_samples(self) -> int:
        """How many the thresholds rest on in the end: the reference's window, and one that it never saw."""
        return 2 * self.window


def block_length(window: int) -> int:
    """Samples per block: a window must hold enough of them to calibrate on."""
    return min(max(window // 40, 20), 250)
