"""A model that follows a stream: the window, the realization on a frozen copy of it, and the gate."""

from .realization import Job, Outcome, realize
from .tracker import Tracker

__all__ = ["Job", "Outcome", "Tracker", "realize"]
