"""Scheduling expressions: parsed against an allow-list into postfix code, never run as Python."""

from .expression import Expression, Op, Reference
from .parser import parse, quote

__all__ = ["Expression", "Op", "Reference", "parse", "quote"]
