"""Has the plant changed, since when, and in what? Tests against a frozen reference model."""

from lpvstream._drift.monitor import Monitor
from lpvstream._drift.settings import FEWEST_BLOCKS, Settings, block_length
from lpvstream._drift.tally import calibrating_report
from lpvstream._drift.warmup import warm_up

__all__ = ["FEWEST_BLOCKS", "Monitor", "Settings", "block_length", "calibrating_report", "warm_up"]
