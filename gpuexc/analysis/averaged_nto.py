"""State-averaged natural transition orbitals (Plasser, Wormit and Dreuw 2014, Eqs. 60 to 64)."""

from itertools import accumulate
from typing import NamedTuple

from gpuexc.analysis.algebra import times, total
from gpuexc.analysis.batch import Batch, Space
from gpuexc.analysis.modes import descending_eigh
from gpuexc.backends import Array

#: The results hold this many hole and electron orbitals; `gpuexc.state_averaged_ntos` gives them all.
KEPT = 8


class Side(NamedTuple):
    """The averaged orbitals of the holes or of the electrons, heaviest first. Each lies within one block."""

    weights: Array  # [frame, orbital]
    spaces: list[Space]
    #: For each block [frame, its orbital, averaged orbital]; zero for the orbitals of other blocks.
    vectors: list[Array]


def _mean_gram(matrices: Array) -> Array:
    """The mean over states of M M^T, with no temporary as large as all the states."""
    states = matrices.shape[1]
    return total(matrices[:, state] @ matrices[:, state].mT for state in range(states)) / states


def _side(batch: Batch, spaces: list[Space], matrices: list[Array], kept: int) -> Side:
    xp = batch.xp
    solved = [descending_eigh(batch, _mean_gram(one)) for one in matrices]
    leading = [(xp.maximum(values[:, :kept], 0), vectors[:, :kept]) for values, vectors in solved]
    weights = xp.concatenate([values for values, _ in leading], axis=1)
    order = xp.argsort(-weights, axis=1)[:, :kept]
    chosen = (xp.arange(weights.shape[1])[:, None] == order[:, None]).astype(weights.dtype)
    ends = accumulate(values.shape[1] for values, _ in leading)
    vectors = [rows.mT @ chosen[:, end - rows.shape[1] : end] for (_, rows), end in zip(leading, ends, strict=True)]
    return Side((weights[:, None] @ chosen)[:, 0], spaces, vectors)


def averaged(batch: Batch, kept: int) -> tuple[Side, Side, Array]:
    """Holes U, electrons V, and each state's amplitudes U^T D V [frame, state, hole, electron].

    U and V diagonalise the means of D D^T and D^T D over the batch's states; the paper's sums have
    the same eigenvectors.
    """
    blocks = batch.blocks
    holes = _side(batch, [b.holes for b in blocks], [b.amplitudes for b in blocks], kept)
    electrons = _side(batch, [b.electrons for b in blocks], [b.amplitudes.mT for b in blocks], kept)
    amplitudes = total(
        u.mT[:, None] @ times(block.amplitudes, v)
        for block, u, v in zip(blocks, holes.vectors, electrons.vectors, strict=True)
    )
    return holes, electrons, amplitudes


def compute(batch: Batch) -> dict[str, Array]:
    """Weights only: the signs of the amplitudes are as arbitrary as those of the orbitals."""
    holes, electrons, amplitudes = averaged(batch, KEPT)
    return {
        "sa_hole_weights": holes.weights,
        "sa_electron_weights": electrons.weights,
        "sa_nto_expansion": amplitudes**2,
    }
