"""Basis functions at points in space, and PySCF's atom-centred integration grids."""

from typing import NamedTuple

import numpy as np

from gpuexc.integrals.libcint import Molecule
from gpuexc.model.frame import Frame
from gpuexc.model.units import ANGSTROM_PER_BOHR

#: PySCF's grid level. docs/quantities.md gives its error.
LEVEL = 2
#: No element has more points at that level.
POINTS_PER_ATOM = 20_000
_CARBON, _HEAVIEST_WITH_RADIUS = 6, 96


class Grid(NamedTuple):
    points: np.ndarray  # [point, 3], bohr, about the mean of the frame's positions
    weights: np.ndarray  # [point]; a few are negative


def centred_bohr(frame: Frame) -> np.ndarray:
    return (frame.positions - frame.positions.mean(axis=0)) / ANGSTROM_PER_BOHR


def atom_grid(frame: Frame, level: int | None = None) -> Grid:
    """Becke's partition of pruned Treutler-Lebedev grids. A ghost gets the grid of carbon."""
    from pyscf import gto
    from pyscf.dft import gen_grid

    bohr = centred_bohr(frame)
    numbers = np.where(frame.numbers > 0, np.minimum(frame.numbers, _HEAVIEST_WITH_RADIUS), _CARBON)
    # The partition divides by the distances between centres, and a ghost may sit on an atom.
    distinct = np.sort(np.unique(bohr.round(4) + 0.0, axis=0, return_index=True)[1])
    atoms = [(int(numbers[atom]), bohr[atom]) for atom in distinct]
    grids = gen_grid.Grids(gto.M(atom=atoms, unit="bohr", basis={"default": [[0, [1, 1]]]}, spin=None, verbose=0))
    by_element = grids.gen_atomic_grids(grids.mol, level=LEVEL if level is None else level, prune=grids.prune)
    points, weights = grids.get_partition(grids.mol, by_element, grids.radii_adjust)
    counts = np.abs(weights) > 1e-15
    return Grid(points[counts], weights[counts])


class BasisValues:
    """Evaluates a frame's unit-norm basis functions."""

    def __init__(self, frame: Frame) -> None:
        assert frame.basis is not None
        self._molecule = Molecule(frame.basis, centred_bohr(frame))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """[ao, point] at points[point, 3] in bohr about the mean of the frame's positions."""
        return np.ascontiguousarray(self._molecule.to_ours(self._molecule.mol.eval_gto("GTOval", points).T, 0))
