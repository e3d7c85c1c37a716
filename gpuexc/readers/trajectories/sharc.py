"""A SHARC trajectory folder."""

import re
from pathlib import Path

import numpy as np

from gpuexc.model.errors import InputError, blame
from gpuexc.readers.parsing.numbers import parse_floats
from gpuexc.readers.parsing.text import normalise, read_bytes, read_raw
from gpuexc.readers.trajectories.record import Trajectory, numbered_lines, step_at

LISTING = "output.lis"
_STATE_COUNTS = re.compile(rb"^[ \t]*nstates(?:_m)?((?:[ \t]+\d{1,4})+)", re.MULTILINE | re.IGNORECASE)
_ROW = re.compile(rb"\s*(\d{1,9})\s+(\d+\.\d*)\s+(\d{1,6})\s+(\d{1,6})\s+\S")


def read(folder: Path, files: dict[str, Path]) -> Trajectory:
    listing = files[LISTING]
    lines = [(number, line) for number, line in numbered_lines(read_bytes(listing)) if line.lstrip()[:1] != b"#"]
    rows: dict[int, tuple[float, int, int, int]] = {}
    for number, line in lines:
        if row := _ROW.match(line):
            rows[int(row[1])] = (float(row[2]), int(row[3]), int(row[4]), number)  # a restart repeats steps
        elif number != lines[-1][0]:  # a running or killed job may end in mid-line
            raise InputError("a row needs a step, a time and two states", "The file is damaged", listing, number)
    if not rows:
        raise InputError("it lists no step", "Check that the trajectory has started", listing)
    steps = np.array(sorted(rows))
    counts = _state_counts(files)
    if counts is None and any(diagonal != mch for _, diagonal, mch, _ in rows.values()):
        raise InputError(
            "the states have several multiplicities, and nothing says how many of each",
            "Keep the trajectory's `input` or output.dat beside it",
            listing,
        )
    with blame(listing):
        active = [_spin_free_state(rows[step][2], counts, rows[step][3]) for step in steps.tolist()]
    times = np.array([rows[step][0] for step in steps.tolist()])
    return Trajectory(folder, "SHARC", steps, times, active, lambda: _geometries(files.get("output.xyz"), times, steps))


def _state_counts(files: dict[str, Path]) -> list[int] | None:
    for name in ("output.dat", "input"):
        if name in files and (found := _STATE_COUNTS.search(normalise(read_raw(files[name], 65536)))):
            return [int(word) for word in found[1].split()]
    return None


def _spin_free_state(index: int, counts: list[int] | None, line: int) -> tuple[int, int]:
    """MCH states run by multiplicity, then M_S, then root: all components of a triplet are one state."""
    if counts is None and index > 0:
        return 0, index
    first = 1
    for multiplicity, count in enumerate(counts or [], 1):
        if first <= index < first + multiplicity * count:
            return multiplicity, (index - first) % count + 1
        first += multiplicity * count
    raise InputError(
        f"state {index} is not among those of `nstates`", "Check that the files belong together", line=line
    )


def _geometries(path: Path | None, times: np.ndarray, steps: np.ndarray) -> dict[int, np.ndarray]:
    found = {}
    for block in re.finditer(
        rb"t=\s*(\d+\.\d+).*\n((?:\s*[A-Za-z]+(?:[ \t]+\S+){3}[ \t]*\n)+)", read_bytes(path) if path else b""
    ):
        if (step := step_at(times, steps, float(block[1]))) is not None:
            found[step] = parse_floats(re.sub(rb"(?m)^\s*[A-Za-z]+", b" ", block[2])).reshape(-1, 3)
    return found
