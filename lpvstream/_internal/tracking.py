"""Following a stream with a model."""

from lpvstream._core.cores import all_cores
from lpvstream._tracking import Increment, Job, Outcome, Tracker, WindowStorage, advance, realize

__all__ = [
    "Increment",
    "Job",
    "Outcome",
    "Tracker",
    "WindowStorage",
    "advance",
    "all_cores",
    "realize",
]
