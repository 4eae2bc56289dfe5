"""Numba decorators that keep type annotations and cache machine code between runs."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a loop over arrays. Division by zero gives inf or NaN, as in NumPy."""
    return _compile(function)


def compiled_in_place(function: Function) -> Function:
    """Compile a loop that allocates and returns no arrays, and so needs no reference counts.

    Counting references to every array in a tuple, on each call, costs more than a decision.
    """
    return _compile(function, _nrt=False, forceinline=True)


def _compile(function: Function, **options: bool) -> Function:
    settings = {"nogil": True, "error_model": "numpy", **options}
    try:
        return cast(Function, numba.njit(cache=True, **settings)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**settings)(function))
