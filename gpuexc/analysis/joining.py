"""Putting together the results of runs of states."""

from collections.abc import Sequence
from typing import Any

from gpuexc.backends import Array


def join_states(xp: Any, parts: Sequence[tuple[slice, dict[str, Array]]]) -> dict[str, Array]:
    """Arrays [frame, state, ...] over all the runs, with NaN where a run lacks one or has a shorter one."""
    joined = {}
    for name in dict.fromkeys(name for _, part in parts for name in part):
        present = [(run, part[name]) for run, part in parts if name in part]
        first, widths = present[0][1], {values.shape[2:] for _, values in present}
        if len(present) == len(parts) and len(widths) == 1:
            joined[name] = xp.concatenate([values for _, values in present], axis=1)
            continue
        joined[name] = xp.full((len(first), parts[-1][0].stop, *max(widths)), float("nan"), dtype=first.dtype)
        for run, values in present:
            joined[name][(slice(None), run, *map(slice, values.shape[2:]))] = values
    return joined
