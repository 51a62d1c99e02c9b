"""A cached property that threads can share."""

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """On Python 3.11 the standard one holds one lock for all instances while it computes.

        Two threads may both compute this one, and then both get the first value.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))
