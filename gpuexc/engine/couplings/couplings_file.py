"""The results file of `couple`. docs/aggregates.md gives the layout."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpuexc.aggregates.assembly import SiteList
from gpuexc.aggregates.sites import Sites
from gpuexc.engine.store.results import create_coordinate, create_variable
from gpuexc.model.quantities import Quantity
from gpuexc.model.units import DEBYE_PER_E_ANGSTROM

_PAIR, _SITE, _VECTORS = ("pair",), ("site",), ("frame", "site", "xyz")
_VALUES_AT_ONCE = 1 << 20

# fmt: off
VARIABLES = {quantity.name: quantity for quantity in [
    Quantity("i", "couple", _PAIR, "", "the first site of the pair"),
    Quantity("j", "couple", _PAIR, "", "the second site of the pair; i < j"),
    Quantity("coupling", "couple", ("frame", "pair"), "1/cm", "excitonic coupling"),
    Quantity("distance", "couple", ("frame", "pair"), "angstrom", "distance between the sites' centres"),
    Quantity("coupling_mean", "couple", _PAIR, "1/cm", "mean of the coupling over frames"),
    Quantity("coupling_std", "couple", _PAIR, "1/cm", "standard deviation of the coupling over frames"),
    Quantity("distance_mean", "couple", _PAIR, "angstrom", "mean of the distance over frames"),
    Quantity("site_name", "couple", _SITE, "", "name of the site", "text"),
    Quantity("species", "couple", _SITE, "", "residue name or formula", "text"),
    Quantity("molecule", "couple", _SITE, "", "the molecule that the site is a state of"),
    Quantity("centre", "couple", _VECTORS, "angstrom", "mean position of the site's atoms"),
    Quantity("transition_dipole", "couple", _VECTORS, "debye", "transition dipole, after any rescaling"),
    Quantity("site_energy", "couple", ("frame", "site"), "1/cm", "excitation energy of the site"),
    Quantity("box", "couple", ("frame", "edge", "xyz"), "angstrom", "shortest lattice vectors of the periodic box"),
]}
# fmt: on


class CouplingsWriter:
    """Fills an open HDF5 file. Pairs are set once; sites and couplings may come in any order."""

    def __init__(self, file: Any, listed: SiteList, n_frames: int, energies: np.ndarray | None, periodic: bool) -> None:
        self.file, self.n_frames = file, n_frames
        create_coordinate(file, "frame", np.arange(n_frames))
        create_coordinate(file, "site", np.arange(1, len(listed) + 1))
        create_coordinate(file, "xyz", ["x", "y", "z"])
        self._create("site_name")[:] = listed.names
        self._create("species")[:] = listed.species
        self._create("molecule", np.int64)[:] = listed.molecules + 1
        self._create("centre")
        self._create("transition_dipole")
        if periodic:
            create_coordinate(file, "edge", [1, 2, 3])
            self._create("box")
        if energies is not None:
            self._create("site_energy")[:] = energies if len(energies) > 1 else energies[0]

    def _create(self, name: str, dtype: Any = np.float64) -> Any:
        return create_variable(self.file, VARIABLES[name], dtype)

    def write_sites(self, first: int, sites: Sites) -> None:
        frames = slice(first, first + sites.n_frames)
        self.file["centre"][frames] = sites.centres
        self.file["transition_dipole"][frames] = sites.dipoles * DEBYE_PER_E_ANGSTROM
        if sites.boxes is not None:
            self.file["box"][frames] = sites.boxes

    def set_pairs(self, pairs: np.ndarray) -> None:
        create_coordinate(self.file, "pair", np.arange(1, len(pairs) + 1))
        for side, name in enumerate("ij"):
            self._create(name, np.int64)[:] = pairs[:, side] + 1
        for name in ("coupling", "distance", "coupling_mean", "coupling_std", "distance_mean"):
            self._create(name)

    def write_couplings(self, frame: int, index: int, values: np.ndarray, distances: np.ndarray) -> None:
        place = np.s_[frame : frame + len(values), index : index + values.shape[1]]
        self.file["coupling"][place], self.file["distance"][place] = values, distances

    def write_statistics(self) -> None:
        """From the stored values, in two passes, so that no digit depends on how the run was split."""
        file = self.file
        for first in range(0, len(file["pair"]), _VALUES_AT_ONCE):
            pairs = slice(first, first + _VALUES_AT_ONCE)
            file["distance_mean"][pairs] = sum(b.sum(axis=0) for b in _blocks(file["distance"], pairs)) / self.n_frames
            mean = sum(block.sum(axis=0) for block in _blocks(file["coupling"], pairs)) / self.n_frames
            squares = sum(((block - mean) ** 2).sum(axis=0) for block in _blocks(file["coupling"], pairs))
            file["coupling_mean"][pairs], file["coupling_std"][pairs] = mean, np.sqrt(squares / self.n_frames)


def _blocks(variable: Any, pairs: slice) -> Iterator[np.ndarray]:
    step = max(1, _VALUES_AT_ONCE // variable.shape[1])
    return (variable[first : first + step, pairs] for first in range(0, len(variable), step))


def site_list(variables: Mapping[str, Any]) -> SiteList:
    """From an open couplings file, or its Dataset."""
    names, species = (
        np.asarray(variable.asstr()[:] if hasattr(variable, "asstr") else variable, dtype=object)
        for variable in (variables["site_name"], variables["species"])
    )
    molecules = np.unique(np.asarray(variables["molecule"]), return_inverse=True)[1]
    return SiteList(names, species, molecules, np.arange(len(names)) - np.searchsorted(molecules, molecules))
