"""One plant from payloads in to messages out, without I/O. Only `Pipeline` loads Numba."""

from typing import TYPE_CHECKING, Any

from .messages import Message
from .spec import PlantSpec

if TYPE_CHECKING:
    from .pipeline import Pipeline

__all__ = ["Message", "Pipeline", "PlantSpec"]


def __getattr__(name: str) -> Any:
    if name == "Pipeline":
        from .pipeline import Pipeline

        return Pipeline
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
