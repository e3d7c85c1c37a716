"""Coulomb couplings of pairs of sites (Kistler, Spano and Matsika, J. Phys. Chem. B 117, 2032 (2013))."""

from collections.abc import Sequence

import numpy as np

from gpuexc.aggregates.lattice import lengths
from gpuexc.aggregates.sites import Sites, runs
from gpuexc.backends import Backend
from gpuexc.backends.base import CLASH_DISTANCE
from gpuexc.model.errors import InputError
from gpuexc.model.units import COULOMB_WAVENUMBER


def all_pairs(molecules: np.ndarray) -> np.ndarray:
    """[pair, 2] with i < j, in order, of the sites on different molecules. molecules[site] ascends."""
    firsts = np.searchsorted(molecules, molecules, side="right")
    counts = len(molecules) - firsts
    return np.stack([np.repeat(np.arange(len(molecules)), counts), runs(firsts, counts)], axis=1)


def _from_charges(sites: Sites, pairs: np.ndarray, separations: np.ndarray, backend: Backend) -> np.ndarray:
    """Eq. 7: the sum of q_a q_b / |r_a - r_b| over the atoms of two sites."""
    arrays = {
        "q": sites.charges,
        "positions": sites.offsets,
        "starts": sites.starts,
        "pairs": pairs,
        "shifts": separations,
    }
    on = backend.upload({name: np.ascontiguousarray(array) for name, array in arrays.items()})
    return backend.download({"j": backend.coulomb_pairs(*(on[name] for name in arrays))})["j"]


def _from_dipoles(sites: Sites, pairs: np.ndarray, separations: np.ndarray, backend: Backend) -> np.ndarray:
    """Eq. 11: mu_i . mu_j / R^3 - 3 (mu_i . R)(mu_j . R) / R^5."""
    one, other = (sites.dipoles.take(pairs[:, side], axis=1) for side in range(2))
    on, xp = backend.upload({"one": one, "other": other, "r": separations}), backend.xp
    one, other, r = on["one"], on["other"], on["r"]
    square = (r * r).sum(axis=-1)
    along = (one * r).sum(axis=-1) * (other * r).sum(axis=-1) / square
    values = ((one * other).sum(axis=-1) - 3 * along) / (square * xp.sqrt(square))
    return backend.download({"j": xp.where(square < CLASH_DISTANCE**2, np.nan, values)})["j"]


def pair_couplings(sites: Sites, pairs: np.ndarray, method: str, backend: Backend) -> tuple[np.ndarray, np.ndarray]:
    """J[frame, pair] in 1/cm in a vacuum, NaN where sites clash, and the centres' distances in angstrom.

    `method` is "charges" or "dipole".
    """
    separations = sites.separations(pairs)
    with backend.computing():
        values = (_from_dipoles if method == "dipole" else _from_charges)(sites, pairs, separations, backend)
    return values * COULOMB_WAVENUMBER, lengths(separations)


def clash(names: Sequence[object], frame: int | None, what: str = "atoms") -> InputError:
    """The error for two sites that overlap."""
    return InputError(
        f"sites {names[0]} and {names[1]} have {what} on top of each other "
        f"(closer than {CLASH_DISTANCE} angstrom){'' if frame is None else f' in frame {frame}'}",
        "Check for a molecule that is listed twice or was not moved to its place, and that lengths are in angstrom",
    )
