"""Spares the garbage collector work that would find nothing."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Importing and compiling make many objects that last, which it would visit again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """The same, and what was made then counts as old, which saves two more visits."""
    with no_garbage_collection():
        yield
        if not gc.get_freeze_count():  # what others froze must stay so
            gc.freeze()
            gc.unfreeze()  # into the oldest generation
