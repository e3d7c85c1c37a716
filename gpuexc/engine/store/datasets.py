"""Results small enough to hold in memory, as a Dataset and as a results file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuexc.engine.store.files import exclusive, writing_hdf5
from gpuexc.engine.store.results import create_coordinate, create_variable, describe
from gpuexc.model.quantities import Quantity

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Arrays:
    #: By name; those without values are left out.
    quantities: Mapping[str, Quantity]
    values: Mapping[str, np.ndarray]
    coordinates: Mapping[str, np.ndarray]
    attributes: Mapping[str, Any]

    def _meaning(self, name: str) -> dict[str, str]:
        return describe(self.quantities[name]) if name in self.quantities else {}

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        return xarray.Dataset(
            {name: (self.quantities[name].dims, array, self._meaning(name)) for name, array in self.values.items()},
            {name: (name, array, self._meaning(name)) for name, array in self.coordinates.items()},
            dict(self.attributes),
        )

    def write(self, path: Path) -> None:
        with exclusive(path), writing_hdf5(path) as file:
            file.attrs.update(self.attributes)
            for name, array in self.coordinates.items():
                create_coordinate(file, name, array)
                file[name].attrs.update(self._meaning(name))
            for name, array in self.values.items():
                create_variable(file, self.quantities[name])[...] = array
