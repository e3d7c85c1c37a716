"""One-electron integrals over a frame's unit-norm basis functions."""

from collections.abc import Sequence

import numpy as np

from gpuexc.backends.jit import is_large_job
from gpuexc.integrals import libcint
from gpuexc.model.basis import Basis
from gpuexc.model.errors import InputError
from gpuexc.model.frame import Frame
from gpuexc.model.units import ANGSTROM_PER_BOHR

#: How many matrices `multipoles` returns for order 0, 1 and 2.
N_MULTIPOLES = (1, 4, 7)
#: From this many functions on, even one frame is worth loading the compiled integrals for.
_ALWAYS_COMPILED = 700


def basis_multipoles(basis: Basis, positions: np.ndarray, order: int) -> np.ndarray:
    """[1, x, y, z, xx, yy, zz][:n] as matrices [n, ao, ao] in bohr, about the mean of `positions`."""
    return _stacked([basis], [positions], order)[0]


def _stacked(bases: Sequence[Basis], positions: Sequence[np.ndarray], order: int) -> np.ndarray:
    bohr = np.array(positions)
    bohr = (bohr - bohr.mean(axis=1, keepdims=True)) / ANGSTROM_PER_BOHR
    if max(basis.atoms.max() for basis in set(bases)) >= bohr.shape[1]:
        raise InputError(f"the basis set has shells on more than the {bohr.shape[1]} atoms")
    size = bases[0].n_functions
    out = np.zeros((len(bases), N_MULTIPOLES[order], size, size))
    fill = libcint.multipoles
    if is_large_job() or size > _ALWAYS_COMPILED:
        from gpuexc.integrals.compiled import multipoles as fill
    for basis, centred, matrices in zip(bases, bohr, out, strict=True):
        fill(basis, centred, matrices)
    return out


def basis_overlap(basis: Basis, positions: np.ndarray) -> np.ndarray:
    return basis_multipoles(basis, positions, 0)[0]


def available_order(frame: Frame) -> int:
    """The highest multipole order that `multipoles` can give for this frame."""
    if frame.basis is not None:
        return 2
    return 0 if frame.dipole_integrals is None else 1 if frame.second_moments is None else 2


def multipoles(frame: Frame, order: int) -> np.ndarray:
    """As `basis_multipoles`; for a frame without a basis set, from the integrals it carries."""
    if frame.basis is not None:
        return basis_multipoles(frame.basis, frame.positions, order)
    overlap, dipole, second = frame.overlap, frame.dipole_integrals, frame.second_moments
    assert overlap is not None
    centre = frame.positions.mean(axis=0)[:, None, None] / ANGSTROM_PER_BOHR
    parts = [overlap[None]]
    if order >= 1:
        parts.append(dipole - centre * overlap)
    if order >= 2:
        parts.append(second - 2 * centre * dipole + centre**2 * overlap)
    return np.concatenate(parts)


def overlap(frame: Frame) -> np.ndarray:
    return multipoles(frame, 0)[0]


def stacked_multipoles(frames: Sequence[Frame], order: int) -> np.ndarray:
    """`multipoles` of frames of one size: [frame, n, ao, ao]."""
    bases = [frame.basis for frame in frames if frame.basis is not None]
    if len(bases) == len(frames):
        return _stacked(bases, [frame.positions for frame in frames], order)
    return np.stack([multipoles(frame, order) for frame in frames])
