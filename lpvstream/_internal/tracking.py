"""Following a stream with a model."""

from lpvstream._core.cores import all_cores
from lpvstream._tracking import Increment, Job, Outcome, Tracker, WindowStorage, advance, realize
from lpvstream._warmup import warm_up

__all__ = [
    "Increment",
    "Job",
    "Outcome",
    "Tracker",
    "WindowStorage",
    "advance",
    "all_cores",
    "realize",
    "warm_up",
]
