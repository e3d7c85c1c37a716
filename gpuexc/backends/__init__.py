"""Where arrays live: the array namespace and the few fused kernels, once per device."""

from functools import cache

from gpuexc.backends.base import Array, Backend
from gpuexc.model.errors import InputError

__all__ = ["Array", "Backend", "get_backend"]


@cache
def get_backend(name: str = "numpy", precision: str = "double") -> Backend:
    """The back end for "auto", "numpy" or "cupy", computing in "double" or "single" precision."""
    from gpuexc.backends.cpu import NumpyBackend

    if name == "cupy":
        raise InputError("there is no GPU back end", "Use --backend numpy")
    return NumpyBackend(precision)
