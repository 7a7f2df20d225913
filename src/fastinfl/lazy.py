"""A cached property that threads can fill side by side.

That of Python 3.11 has one lock for all instances of a class, so refits would wait for each other.
"""

import functools
import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self.lock = nullcontext()
