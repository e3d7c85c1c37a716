"""Giving frames their trajectory, time and active state."""

from collections.abc import Iterator

from gpuexc.engine.inputs import Item
from gpuexc.readers.text import PathLike


def place(
    items: list[Item] | Iterator[Item], dt: float | None, timeline: PathLike | None
) -> list[Item] | Iterator[Item]:
    return items
