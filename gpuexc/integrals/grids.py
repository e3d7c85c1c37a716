"""Basis functions at points in space, and PySCF's atom-centred integration grids."""

from typing import Any, NamedTuple

import numpy as np

from gpuexc.integrals.libcint import Molecule
from gpuexc.model.arrays import patternless
from gpuexc.model.frame import Frame
from gpuexc.model.units import ANGSTROM_PER_BOHR

#: PySCF's grid level. docs/quantities.md gives its error.
LEVEL = 2
#: At that level, with room for a diffuse basis set.
POINTS_PER_ATOM = 25_000
#: PySCF's radii hold exponents down to this one; for smaller ones they are stretched.
_DIFFUSE, _LONGEST_STRETCH = 0.04, 20
#: Many Lebedev points lie in the planes of symmetry where |orbital| has its kinks. Turning the spheres
#: by this arbitrary rotation cuts the error for a planar molecule about fivefold.
_TILT = np.linalg.qr(patternless(9).reshape(3, 3))[0]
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
    assert frame.basis is not None
    stretch = float(np.clip(np.sqrt(_DIFFUSE / frame.basis.exponents.min()), 1, _LONGEST_STRETCH))

    def radial(count: int, *element: Any) -> tuple[np.ndarray, np.ndarray]:
        radii, steps = grids.radi_method(round(count * stretch**0.5), *element)
        return stretch * radii, stretch * steps

    level = LEVEL if level is None else level
    # Hydrogen gets the angular points of carbon: nodes pass through it too, and Rydberg orbitals lie beyond it.
    light = (gen_grid.RAD_GRIDS[level, 0], gen_grid.LEBEDEV_ORDER[gen_grid.ANG_ORDER[level, 1]])
    by_element = gen_grid.gen_atomic_grids(grids.mol, {"H": light, "He": light}, radial, level)
    tilted = {element: (points @ _TILT, volumes) for element, (points, volumes) in by_element.items()}
    points, weights = grids.get_partition(grids.mol, tilted, grids.radii_adjust)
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
