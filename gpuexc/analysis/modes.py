"""Densities as sums of squared orbitals: natural transition orbitals and natural difference orbitals."""

from typing import NamedTuple

from gpuexc.analysis.algebra import times
from gpuexc.analysis.batch import Batch, BlockStack, Space
from gpuexc.backends import Array


class Modes(NamedTuple):
    """Orthogonal orbitals, each scaled by the root of its |weight|, so that a density is rows^T rows.

    Scaling spares a division by weights that are zero to rounding.
    """

    #: The orbitals that `rows` are expanded in; None for the AOs.
    space: Space | None
    weights: Array  # [frame, state, mode], descending
    rows: Array  # [frame, state, mode, orbital]


def descending_eigh(batch: Batch, matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues from the largest down, and eigenvectors in rows."""
    values, vectors = batch.backend.eigh(matrices)
    return values[..., ::-1], batch.xp.ascontiguousarray(vectors[..., ::-1].mT)


def modes_of(batch: Batch, factor: Array, space: Space) -> Modes:
    """The modes of the density F^T F, for F[frame, state, any, orbital], through F's shorter side."""
    xp, wide = batch.xp, factor.shape[-2] < factor.shape[-1]
    values, vectors = descending_eigh(batch, factor @ factor.mT if wide else factor.mT @ factor)
    weights = xp.maximum(values, 0)
    return Modes(space, weights, vectors @ factor if wide else vectors * xp.sqrt(weights)[..., None])


def transition_pairs(batch: Batch, block: BlockStack) -> tuple[Modes, Modes]:
    """The hole and electron NTOs of a block (Plasser, Wormit and Dreuw 2014, Eqs. 53 to 58).

    Row k of one belongs to row k of the other: A = sum_k hole_k^T electron_k / sqrt(weight_k).
    """
    xp, few_holes = batch.xp, block.holes.size <= block.electrons.size
    wide = block.amplitudes if few_holes else block.amplitudes.mT
    values, vectors = descending_eigh(batch, wide @ wide.mT)
    weights = xp.maximum(values, 0)
    short, long = vectors * xp.sqrt(weights)[..., None], vectors @ wide
    holes, electrons = (short, long) if few_holes else (long, short)
    return Modes(block.holes, weights, holes), Modes(block.electrons, weights, electrons)


def over_aos(batch: Batch, modes: Modes) -> Array:
    """The rows as AO coefficients [frame, state, mode, ao]."""
    return modes.rows if modes.space is None else times(modes.rows, batch.orbitals(modes.space).mT)
