"""A model that follows a stream: the window, the realization on a frozen copy of it, and the gate."""

from lpvstream._tracking.realization import Increment, Job, Outcome, advance, realize
from lpvstream._tracking.storage import WindowStorage
from lpvstream._tracking.tracker import Tracker

__all__ = ["Increment", "Job", "Outcome", "Tracker", "WindowStorage", "advance", "realize"]
