"""From a file's record to consecutive samples."""

from lpvstream._internal.records import Sampled, differ, on_grid

__all__ = ["Sampled", "differ", "on_grid"]
