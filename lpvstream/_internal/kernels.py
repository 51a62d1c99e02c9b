"""Compiling the kernels ahead of their use."""

from lpvstream._drift.warmup import warm_up_scans
from lpvstream._warmup import warm_up, warm_up_runs

__all__ = ["warm_up", "warm_up_runs", "warm_up_scans"]
