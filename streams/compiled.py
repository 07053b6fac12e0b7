"""The decorator for hot loops."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and run without the GIL."""
    return cast(F, numba.njit(cache=True, nogil=True)(function))
