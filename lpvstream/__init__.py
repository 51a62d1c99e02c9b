"""Streaming identification of linear parameter-varying state-space models."""

import importlib
from typing import TYPE_CHECKING, Any

from lpvstream._errors import DataError, LpvstreamError

if TYPE_CHECKING:
    from lpvstream._identify import identify
    from lpvstream._model import Model
    from lpvstream._model.observer import Observer
    from lpvstream._streaming import StreamingIdentifier

    __version__: str

__all__ = ["DataError", "LpvstreamError", "Model", "Observer", "StreamingIdentifier", "identify"]

# Loaded on first use, so that the command line starts without Numba.
_MODULES = {
    "Model": "._model",
    "Observer": "._model.observer",
    "StreamingIdentifier": "._streaming",
    "identify": "._identify",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
