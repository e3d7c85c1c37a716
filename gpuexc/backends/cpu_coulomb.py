"""The Coulomb sum over site pairs on the CPU: threaded and vectorised."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpuexc.backends.base import CLASH_DISTANCE
from gpuexc.backends.jit import kernel
from gpuexc.backends.threads import thread_count

_TILE_ATOMS = 480  # partner atoms gathered at a time; their arrays stay in the first-level cache
_PAIRS_PER_JOB = 4096
_CLASH_SQUARE = CLASH_DISTANCE**2
# NaN keeps its meaning under these, so a clash cannot be optimised away.
_VECTORISE = {"contract", "reassoc", "nsz"}
# The rows of a tile, and of its single-precision companion.
_CHARGE, _SQUARE, _POTENTIAL = 3, 4, 5
_ROOT, _CROWDING = 0, 1


def coulomb_pairs(
    charges: np.ndarray, positions: np.ndarray, starts: np.ndarray, pairs: np.ndarray, shifts: np.ndarray | None
) -> np.ndarray:
    """See `Backend.coulomb_pairs`. Always in double precision; threads never share a pair."""
    charges, positions = (np.require(a, np.float64, ["C", "W"]) for a in (charges, positions))
    starts, pairs = (np.require(a, np.int64, ["C", "W"]) for a in (starts, pairs))
    moves = np.empty((len(positions), 0, 3)) if shifts is None else np.require(shifts, np.float64, ["C", "W"])
    capacity = int(np.diff(starts).max(initial=_TILE_ATOMS))
    out = np.empty((len(positions), len(pairs)))

    def run(first: int) -> None:
        scratch = np.empty((6, capacity)), np.empty((2, capacity), dtype=np.float32)
        _sum_pairs(
            charges, positions, starts, pairs, moves, first, min(first + _PAIRS_PER_JOB, out.size), *scratch, out
        )

    jobs = range(0, out.size, _PAIRS_PER_JOB)
    if len(jobs) > 1 and thread_count() > 1:
        with ThreadPoolExecutor(thread_count()) as pool:
            list(pool.map(run, jobs))
    else:
        for first in jobs:
            run(first)
    return out


@kernel(fastmath=True, inline=True)
def _add_potential(
    charge: float, x: float, y: float, z: float, tile: np.ndarray, rough: np.ndarray, count: int
) -> None:
    """Add charge / r at each atom of the tile, and 1 / r^2 to its crowding.

    A single-precision root and one Newton step are good to 1e-14. As three short loops, the middle one
    twice as wide, they take half the time of one loop or of a double-precision root.
    """
    for k in range(count):
        dx, dy, dz = tile[0, k] - x, tile[1, k] - y, tile[2, k] - z
        square = dx * dx + dy * dy + dz * dz + 1e-30
        tile[_SQUARE, k], rough[_ROOT, k] = square, np.float32(square)
    for k in range(count):
        root = np.float32(1.0) / np.sqrt(rough[_ROOT, k])
        rough[_ROOT, k] = root
        rough[_CROWDING, k] += root * root
    for k in range(count):
        guess = np.float64(rough[_ROOT, k])
        tile[_POTENTIAL, k] += (0.5 * charge) * guess * (3.0 - tile[_SQUARE, k] * guess * guess)


@kernel(inline=True)
def _clashes(positions: np.ndarray, frame: int, start: int, stop: int, tile: np.ndarray, k: int) -> bool:
    for atom in range(start, stop):
        square = 0.0
        for axis in range(3):
            square += (tile[axis, k] - positions[frame, atom, axis]) ** 2
        if square < _CLASH_SQUARE:
            return True
    return False


@kernel(fastmath=_VECTORISE)
def _sum_pairs(
    charges: np.ndarray,
    positions: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    shifts: np.ndarray,
    first: int,
    last: int,
    tile: np.ndarray,
    rough: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill entries first..last of the flattened out[frame, pair]."""
    while first < last:
        frame, begin = first // len(pairs), first % len(pairs)
        site, end, count = pairs[begin, 0], begin, 0
        # Gather the atoms of consecutive partners of one site, so that the inner loops are long.
        while end < len(pairs) and end - begin < last - first and pairs[end, 0] == site:
            partner = pairs[end, 1]
            if count + starts[partner + 1] - starts[partner] > tile.shape[1]:
                break
            for atom in range(starts[partner], starts[partner + 1]):
                for axis in range(3):
                    shift = shifts[frame, end, axis] if shifts.shape[1] else 0.0
                    tile[axis, count] = positions[frame, atom, axis] + shift
                tile[_CHARGE, count], tile[_POTENTIAL, count], rough[_CROWDING, count] = charges[frame, atom], 0.0, 0.0
                count += 1
            end += 1
        for atom in range(starts[site], starts[site + 1]):
            x, y, z = positions[frame, atom, 0], positions[frame, atom, 1], positions[frame, atom, 2]
            _add_potential(charges[frame, atom], x, y, z, tile, rough, count)
        count = 0
        for pair in range(begin, end):
            total = 0.0
            for _ in range(starts[pairs[pair, 1]], starts[pairs[pair, 1] + 1]):
                total += tile[_CHARGE, count] * tile[_POTENTIAL, count]
                crowded = rough[_CROWDING, count] * _CLASH_SQUARE > 0.99
                if crowded and _clashes(positions, frame, starts[site], starts[site + 1], tile, count):
                    total = math.nan
                count += 1
            out[frame, pair] = total
        first += end - begin
