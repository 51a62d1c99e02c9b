"""What every stage shares: packed matrices, scaling, segmented samples and the state recursion."""

from .samples import Samples
from .scaling import Scaling
from .structure import Structure
from .system import System

__all__ = ["Samples", "Scaling", "Structure", "System"]
