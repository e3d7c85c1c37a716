"""The Coulomb sum over site pairs on the CPU: threaded and vectorised."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpuexc.backends.base import CLASH_DISTANCE
from gpuexc.backends.jit import kernel
from gpuexc.backends.threads import thread_count

_TILE_ATOMS = 512  # partner atoms gathered at a time; their arrays stay in the first-level cache
_PAIRS_PER_JOB = 8192
# NaN and infinity keep their meaning, so a clash cannot be optimised away.
_VECTORISE = {"contract", "reassoc", "nsz"}


def coulomb_pairs(
    charges: np.ndarray,
    positions: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    shifts: np.ndarray | None,
) -> np.ndarray:
    """See `Backend.coulomb_pairs`. Always in double precision; threads never share a pair."""
    charges, positions = (np.require(a, np.float64, ["C", "W"]) for a in (charges, positions))
    starts, pairs = (np.require(a, np.int64, ["C", "W"]) for a in (starts, pairs))
    moves = np.empty((len(positions), 0, 3)) if shifts is None else np.require(shifts, np.float64, ["C", "W"])
    total = len(positions) * len(pairs)
    out = np.empty((len(positions), len(pairs)))

    def run(first: int) -> None:
        _sum_pairs(charges, positions, starts, pairs, moves, first, min(first + _PAIRS_PER_JOB, total), out)

    jobs = range(0, total, _PAIRS_PER_JOB)
    if len(jobs) > 1 and thread_count() > 1:
        with ThreadPoolExecutor(thread_count()) as pool:
            list(pool.map(run, jobs))
    else:
        for first in jobs:
            run(first)
    return out


@kernel(fastmath=True)
def _add_potential(
    charge: float,
    x: float,
    y: float,
    z: float,
    tile: np.ndarray,
    count: int,
    potential: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Add charge / r at each atom of tile[xyz, atom], and keep the largest 1 / r."""
    xs, ys, zs = tile[0], tile[1], tile[2]
    for k in range(count):
        dx, dy, dz = xs[k] - x, ys[k] - y, zs[k] - z
        square = dx * dx + dy * dy + dz * dz + 1e-30
        # A single-precision root and one Newton step: 1e-14 relative, at a third of the cost.
        rough = np.float32(1.0) / np.sqrt(np.float32(square))
        nearest[k] = max(nearest[k], rough)
        guess = np.float64(rough)
        potential[k] += charge * guess * (1.5 - 0.5 * square * guess * guess)


@kernel(fastmath=_VECTORISE)
def _sum_pairs(
    charges: np.ndarray,
    positions: np.ndarray,
    starts: np.ndarray,
    pairs: np.ndarray,
    shifts: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """Fill entries first..last of the flattened out[frame, pair]."""
    capacity = max(_TILE_ATOMS, np.diff(starts).max())
    tile = np.empty((4, capacity))
    potential = np.empty(capacity)
    nearest = np.empty(capacity, dtype=np.float32)
    while first < last:
        frame, begin = divmod(first, len(pairs))
        q, r = charges[frame], positions[frame]
        site, end, count = pairs[begin, 0], begin, 0
        # Gather the atoms of consecutive partners of one site, so that the inner loop is long.
        while end < min(len(pairs), begin + last - first) and pairs[end, 0] == site:
            partner = pairs[end, 1]
            if count + starts[partner + 1] - starts[partner] > capacity:
                break
            for atom in range(starts[partner], starts[partner + 1]):
                for axis in range(3):
                    tile[axis, count] = r[atom, axis] + (shifts[frame, end, axis] if shifts.shape[1] else 0.0)
                tile[3, count] = q[atom]
                count += 1
            end += 1
        potential[:count] = 0.0
        nearest[:count] = 0.0
        for atom in range(starts[site], starts[site + 1]):
            _add_potential(q[atom], r[atom, 0], r[atom, 1], r[atom, 2], tile, count, potential, nearest)
        offset = 0
        for pair in range(begin, end):
            size = starts[pairs[pair, 1] + 1] - starts[pairs[pair, 1]]
            total, clashes = 0.0, 0
            for k in range(size):
                total += tile[3, offset + k] * potential[offset + k]
                clashes += nearest[offset + k] > 1.0 / CLASH_DISTANCE
            out[frame, pair] = np.nan if clashes else total
            offset += size
        first += end - begin
