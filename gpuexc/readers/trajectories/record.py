"""What a dynamics program says about each step."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuexc.readers.parsing.text import COMPRESSED_SUFFIXES


@dataclass(frozen=True)
class Trajectory:
    folder: Path
    program: str
    steps: np.ndarray  # ascending
    times: np.ndarray  # fs
    #: (multiplicity, root) of each step. Root 1 is the lowest state of its multiplicity, the ground
    #: state included; multiplicity 0 stands for that of the ground state.
    active: list[tuple[int, int]]
    #: Reads positions[atom, 3] in angstrom by step; empty if the folder has none.
    geometries: Callable[[], dict[int, np.ndarray]]

    @property
    def name(self) -> str:
        return self.folder.absolute().name


def files_in(folder: Path) -> dict[str, Path]:
    """A folder's entries by lower-case name, without a compression suffix."""
    try:
        names = sorted(os.listdir(folder), reverse=True)  # noqa: PTH208 (called for every step's folder)
    except OSError:
        return {}
    return {
        name.lower().rpartition(".")[0] if name.lower().endswith(COMPRESSED_SUFFIXES) else name.lower(): folder / name
        for name in names
    }


def numbered_lines(data: bytes) -> list[tuple[int, bytes]]:
    """Numbered lines that are not blank."""
    return [(number, line) for number, line in enumerate(data.split(b"\n"), 1) if line.strip()]


def step_at(times: np.ndarray, steps: np.ndarray, time: float) -> int | None:
    """The step at a time that was printed with two decimals or more."""
    nearest = int(np.abs(times - time).argmin())
    return int(steps[nearest]) if abs(times[nearest] - time) < 0.0051 else None
