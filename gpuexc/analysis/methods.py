"""The table of methods: for each group of quantities, its function, its needs and its memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexc import integrals
from gpuexc.analysis import charges, exciton, nto, omega
from gpuexc.analysis.batch import Batch
from gpuexc.backends import Array
from gpuexc.model.fragments import Fragments
from gpuexc.model.frame import Frame
from gpuexc.model.options import Options


class Sizes(NamedTuple):
    """The dimensions that decide memory. Orbital counts are summed over a channel's blocks."""

    ao: int
    atoms: int
    fragments: int
    channels: int
    holes: int
    electrons: int

    @classmethod
    def of(cls, frame: Frame, fragments: Fragments | None) -> "Sizes":
        def widest(axis: int) -> int:
            return max((sum(b.amplitudes.shape[axis] for b in c.blocks) for c in frame.channels), default=0)

        n_fragments = len(fragments.names) if fragments else 0
        return cls(frame.n_ao, frame.n_atoms, n_fragments, len(frame.channels), widest(1), widest(2))


def needs_amplitudes(frame: Frame, options: Options) -> str:
    if frame.channels:
        return ""
    held = "only charge-transfer numbers" if frame.atomic_omega is not None else "only state densities"
    return f"the input holds {held}, no transition densities"


def _needs_omega(frame: Frame, options: Options) -> str:
    if frame.channels or frame.atomic_omega is None:
        return needs_amplitudes(frame, options)
    if frame.atomic_omega_partition != options.partition:
        return f"the input's numbers are fixed; they need --partition {frame.atomic_omega_partition}"
    return ""


def _needs_moments(frame: Frame, options: Options) -> str:
    if frame.channels and integrals.available_order(frame) < 2:
        return "the input has no basis set to compute exact moments from"
    return needs_amplitudes(frame, options)


def _omega_floats(sizes: Sizes) -> tuple[int, int]:
    route = omega.choose_route(sizes.fragments, sizes.holes, sizes.ao)
    if route == "projectors":
        projectors = sizes.fragments * (sizes.electrons**2 + 2 * sizes.holes**2)
        per_state = sizes.holes * (sizes.electrons + 2 * sizes.holes)
    else:
        projectors = 3 * sizes.fragments * sizes.holes**2 if route == "hole space" else 0
        per_state = 4 * sizes.holes * sizes.ao + (projectors or (sizes.fragments + 128) * sizes.ao)
    return sizes.channels * (projectors + 4 * sizes.ao**2), per_state + 4 * sizes.fragments**2


@dataclass(frozen=True)
class Method:
    #: Arrays [frame, state, ...] by quantity name, for the states of the batch.
    compute: Callable[[Batch], dict[str, Array]]
    #: Numbers held for each frame, and for each state while it is computed.
    floats: Callable[[Sizes], tuple[int, int]]
    #: Why it cannot run on a frame; empty if it can.
    obstacle: Callable[[Frame, Options], str] = needs_amplitudes
    multipole_order: int = 0
    needs_fragments: bool = False
    #: Further arrays to upload with the batch.
    host_arrays: Callable[[Sequence[Frame], Fragments | None], dict[str, np.ndarray]] | None = None
    #: Changes the downloaded results in place.
    finish: Callable[[dict[str, np.ndarray], Sequence[Frame]], None] | None = None


METHODS = {
    "omega": Method(omega.compute, _omega_floats, _needs_omega, needs_fragments=True, host_arrays=omega.host_arrays),
    "nto": Method(nto.compute, lambda s: (0, (s.channels + 1) * min(s.holes, s.electrons) ** 2)),
    "exciton": Method(
        exciton.compute,
        lambda s: (
            (6 * s.channels + 3) * (s.holes**2 + s.electrons**2),
            s.channels * (s.holes**2 + s.electrons**2) + 2 * s.holes * s.electrons,
        ),
        _needs_moments,
        multipole_order=2,
        finish=exciton.finish,
    ),
    "charges": Method(
        charges.compute, lambda s: (s.channels * s.ao**2, 2 * s.holes * s.ao), host_arrays=charges.host_arrays
    ),
}
