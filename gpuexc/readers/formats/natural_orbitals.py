"""State densities from Molden files of natural orbitals, one file for each state."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuexc.model.errors import InputError, blame, warn
from gpuexc.model.frame import StateDensities
from gpuexc.readers.formats.molden import Molden, read_molden

_SLACK = 0.2  # relaxed densities have occupations a little outside 0 to 2
_NOTICEABLE = 5e-3  # electrons
_ONE_RUN = "Keep only the natural orbitals of one calculation together"


def occupation_numbers(energies: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """The `Occup=` values, or the `Ene=` values where Q-Chem has put the occupations there."""
    placeholders = np.isin(occupations, (0, 1)).all()
    in_range = energies.min() > -_SLACK and 0.5 < energies.max() < 2 + _SLACK
    return energies if placeholders and in_range and energies[0] >= energies[-1] else occupations


def natural_density(molden: Molden) -> tuple[np.ndarray, float]:
    """P[spin, ao, ao] = C n C^T, and its trace. One spin stands for the sum of both."""
    numbers = occupation_numbers(molden.energies, molden.occupations)
    spins = [~molden.is_beta, molden.is_beta] if molden.is_beta.any() else [~molden.is_beta]
    if not (numbers.min() > -_SLACK and 0 < numbers.max() < 2 / len(spins) + _SLACK):
        raise InputError(
            f"its occupations run from {numbers.min():g} to {numbers.max():g}, so these are not natural orbitals",
            "Keep transition and difference orbitals in another folder",
        )
    density = np.stack([molden.coefficients[:, s] * numbers[s] @ molden.coefficients[:, s].T for s in spins])
    if len(density) == 2 and np.abs(density[0] - density[1]).max() < 1e-10:  # Molcas writes each half twice
        density = density.sum(axis=0, keepdims=True)
    return density, float(numbers.sum())


def read_state_densities(
    ground: Path, excited: Mapping[int, Path], molecule: Mapping[str, Any] | None = None, kind: str = "correlated"
) -> tuple[dict[str, Any], StateDensities]:
    """The molecule (as Frame fields) and the densities. `excited` maps a state's index, from 0, to its file.

    Every file must have the geometry and basis set of `molecule`, if that is given, or else of the first.
    """
    densities: list[np.ndarray] = []
    counts: list[float] = []
    for path in (ground, *excited.values()):
        molden = read_molden(path)
        molecule = molecule or molden.molecule
        with blame(path):
            check_same_molecule(molecule, molden.molecule)
            density, count = natural_density(molden)
            complete = molden.orbitals().shape[1] == len(molden.overlap)
            if abs(count - round(count)) > 0.05 and complete:
                raise InputError(f"its occupations sum to {count:.3f}, not to a whole number", "Write the file again")
            if counts and abs(count - counts[0]) > 0.5:
                raise InputError(f"it holds {count:.2f} electrons, but {ground.name} holds {counts[0]:.2f}", _ONE_RUN)
        densities.append(density)
        counts.append(count)
    if (missing := max(abs(count - round(count)) for count in counts)) > _NOTICEABLE:
        warn(
            f"{ground.parent}: the files hold only the leading natural orbitals, and up to {missing:.3f} electrons "
            "are missing; what is computed from the state densities is approximate",
            "partial natural orbitals",
        )
    if len({len(density) for density in densities}) > 1:  # a closed shell among open ones
        densities = [d if len(d) == 2 else np.concatenate([d, d]) / 2 for d in densities]
    stacked = np.stack(densities)
    assert molecule is not None
    return dict(molecule), StateDensities(kind, stacked[0], np.array(list(excited)), stacked[1:])


def check_same_molecule(one: Mapping[str, Any], other: Mapping[str, Any]) -> None:
    """Refuse two sets of Frame fields whose AO matrices cannot be exchanged."""
    if not np.array_equal(one["numbers"], other["numbers"]):
        raise InputError("its atoms are not those of the calculation's other files", _ONE_RUN)
    if (shift := np.abs(one["positions"] - other["positions"]).max()) > 1e-4:
        raise InputError(f"its geometry differs from that of the other files by {shift:.2g} angstrom", _ONE_RUN)
    a, b = one["basis"], other["basis"]
    alike = all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("atoms", "momenta", "pure", "sizes"))
    if not alike or not np.allclose(a.exponents, b.exponents, rtol=1e-4):
        raise InputError("its basis set is not that of the calculation's other files", _ONE_RUN)
