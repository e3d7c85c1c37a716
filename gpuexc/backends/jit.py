"""Numba kernels: how they are compiled, and when loading them pays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_large_job: ContextVar[bool] = ContextVar("large_job", default=False)


def kernel(fastmath: bool | set[str] = False, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that releases the GIL, and keep its machine code between runs."""
    import numba

    def compile_(function: Callable[..., Any]) -> Any:
        options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
        if inline:
            options["inline"] = "always"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to keep the code in: compile it in each run
            return numba.njit(**options)(function)

    return compile_


def is_large_job() -> bool:
    """Whether to use the compiled parser and integrals, which take half a second to load.

    The engine decides once for a whole run, so that no digit depends on how the run is split.
    """
    return _large_job.get()


@contextmanager
def large_job(large: bool = True) -> Iterator[None]:
    token = _large_job.set(large)
    try:
        yield
    finally:
        _large_job.reset(token)
