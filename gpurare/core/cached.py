"""A cached property that holds no lock.

That of Python 3.11 has one lock for all the instances of a class. A process that is forked while another thread
holds it waits for ever. Without it two threads may both compute a value, which does no harm here.
"""

import functools
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))
