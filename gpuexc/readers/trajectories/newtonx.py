"""A Newton-X (classical series) trajectory folder.

The active state is the one that the trajectory leaves a step in, as typeofdyn.log and en.dat have it
and as SHARC counts. dyn.out shows a hop one step later.
"""

import re
from pathlib import Path

import numpy as np

from gpuexc.model.errors import InputError, blame
from gpuexc.model.units import ANGSTROM_PER_BOHR
from gpuexc.readers.parsing.numbers import parse_floats
from gpuexc.readers.parsing.text import read_bytes
from gpuexc.readers.trajectories.record import Trajectory, files_in, numbered_lines, step_at

LOGS = ("typeofdyn.log", "en.dat", "dyn.out")
_TYPE_LINE = re.compile(rb"Time\s*=\s*(\d+\.\d*|\*+).*?PES\s*=\s*(\d{1,4})\s", re.IGNORECASE)
_STEP_LINE = re.compile(rb"STEP\s+\S+\s+Molecular dynamics on state\s+(\d{1,4})\s+TIME\s*=\s*(\d+\.\d*)\s+fs")
_GEOMETRY = re.compile(rb"geometry:\s*\n((?:[ \t]*[A-Za-z]+(?:[ \t]+\S+){5}[ \t]*\n)+)")


def read(folder: Path, files: dict[str, Path]) -> Trajectory:
    results = files_in(files["results"])
    name = next(name for name in LOGS if name in results)
    parse = {"typeofdyn.log": _from_types, "en.dat": _from_energies, "dyn.out": _from_dynamics}[name]
    with blame(results[name]):
        listed = parse(read_bytes(results[name]))
        known = np.unique([time for time, _ in listed if not np.isnan(time)])
        if not known.size:
            raise InputError("it lists no step", "Check that the trajectory has started")
        length = _step_length(files.get("control.dyn"), known)
        states: dict[int, int] = {}
        step = -1
        for time, state in listed:  # a restart repeats steps; an overflowed time is the next step
            step = step + 1 if np.isnan(time) else round(time / length)
            if state < 1 or abs(time - step * length) > max(0.0051, 0.01 * length):
                raise InputError(f"the step at {time:g} fs does not fit steps of {length:g} fs and states from 1")
            states[step] = state
    steps = np.array(sorted(states))
    times = np.round(steps * length, 9)
    active = [(0, states[step]) for step in steps.tolist()]
    return Trajectory(
        folder, "Newton-X", steps, times, active, lambda: _geometries(results.get("dyn.out"), times, steps)
    )


def _step_length(control: Path | None, times: np.ndarray) -> float:
    given = control and re.search(rb"(?i)\bdt\s*=\s*(\d*\.?\d+)", read_bytes(control))
    if given and float(given[1]) > 0:
        return float(given[1])
    if len(times) == 1:
        return float(times[0]) or 1.0
    # Times carry two decimals, so the whole span gives the step better than one difference.
    return float((times[-1] - times[0]) / np.rint(np.diff(times) / np.diff(times).min()).sum())


def _from_types(data: bytes) -> list[tuple[float, int]]:
    return [(np.nan if b"*" in time else float(time), int(state)) for time, state in _TYPE_LINE.findall(data)]


def _from_energies(data: bytes) -> list[tuple[float, int]]:
    """Rows hold the time, every state's energy, the active state's and the total."""
    lines = numbered_lines(data)
    width = len(lines[0][1].split())
    rows = []
    for number, line in lines:
        if len(line.split()) == width >= 4:
            time, *energies, active, _ = parse_floats(line)
            rows.append((float(time), int(np.abs(np.array(energies) - active).argmin()) + 1))
        elif number != lines[-1][0]:  # a running or killed job may end in mid-line
            raise InputError(f"a row needs {max(width, 4)} numbers", "The file is damaged", line=number)
    return rows


def _from_dynamics(data: bytes) -> list[tuple[float, int]]:
    rows = _STEP_LINE.findall(data)
    return [(float(time), int(state)) for (_, time), (state, _) in zip(rows, rows[1:] + rows[-1:], strict=True)]


def _geometries(path: Path | None, times: np.ndarray, steps: np.ndarray) -> dict[int, np.ndarray]:
    data = read_bytes(path) if path else b""
    found = {}
    for header in _STEP_LINE.finditer(data):
        block, step = _GEOMETRY.search(data, header.end()), step_at(times, steps, float(header[2]))
        if block and step is not None:
            table = parse_floats(re.sub(rb"(?m)^[ \t]*[A-Za-z]+", b" ", block[1])).reshape(-1, 5)
            found[step] = table[:, 1:4] * ANGSTROM_PER_BOHR
    return found
