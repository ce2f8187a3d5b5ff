"""Keep the garbage collector out of the wait for the first price."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """Importing and loading kernels make many objects and no garbage, so a search finds nothing."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            if not gc.get_freeze_count():  # A program's own frozen objects must stay so.
                # This moves all to the oldest generation, which is seldom searched.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
