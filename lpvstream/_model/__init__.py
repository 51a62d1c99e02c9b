"""The identified model, its snapshot, and what users do with it next."""

from .model import Model

__all__ = ["Model"]
