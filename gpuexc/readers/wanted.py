"""What the caller will not use, so that readers can skip it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_state_densities: ContextVar[bool] = ContextVar("state_densities", default=True)


def state_densities_wanted() -> bool:
    """If not, a reader may leave them out of a frame that has transition densities."""
    return _state_densities.get()


@contextmanager
def wanting(state_densities: bool) -> Iterator[None]:
    token = _state_densities.set(state_densities)
    try:
        yield
    finally:
        _state_densities.reset(token)
