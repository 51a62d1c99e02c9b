"""Following a stream with a model."""

from lpvstream._core.cores import all_cores
from lpvstream._tracking import Job, Outcome, Tracker, WindowStorage, realize
from lpvstream._warmup import warm_up

__all__ = ["Job", "Outcome", "Tracker", "WindowStorage", "all_cores", "realize", "warm_up"]
