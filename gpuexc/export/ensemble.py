"""Ensemble results as rows: one for each time."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from gpuexc.export.cells import Column, print_table, write_csv
from gpuexc.readers.parsing.text import PathLike

if TYPE_CHECKING:
    import xarray


def _columns(dataset: "xarray.Dataset") -> dict[str, np.ndarray]:
    """Arrays are spelled out: population_frenkel, omega_fragments_1_2_low."""
    columns = {name: dataset[name].values for name in ("time", "n_trajectories", "n_excited")}
    for name in [str(name) for name in dataset.data_vars if f"{name}_low" in dataset]:
        dims = dataset[name].dims[1:]
        for index in product(*(range(dataset.sizes[dim]) for dim in dims)):
            title = "_".join([name, *(str(dataset[dim].values[i]) for dim, i in zip(dims, index, strict=True))])
            for suffix in ("", "_low", "_high"):
                columns[title + suffix] = dataset[name + suffix].values.T[index[::-1]]
    return columns


def write_ensemble_csv(dataset: "xarray.Dataset", path: PathLike) -> None:
    columns = _columns(dataset)
    write_csv(path, list(columns), [list(columns.values())])


def print_ensemble(dataset: "xarray.Dataset", most_rows: int | None = None) -> None:
    """The means; with `most_rows`, at evenly spaced times."""
    every = slice(None, None, -(-dataset.sizes["time"] // most_rows) if most_rows else 1)
    columns, values = (
        [Column("time", "fs", "%.2f"), Column("n", form="%d")],
        [dataset["time"], dataset["n_trajectories"]],
    )
    scalars = [str(name) for name in dataset.data_vars if f"{name}_low" in dataset and dataset[name].ndim == 1]
    for name in scalars if len(scalars) <= 6 else [name for name in ("energy", "ct", "pr", "d_exc") if name in scalars]:
        columns.append(Column(name, dataset[name].attrs.get("units", ""), "%.3f", len(columns)))
        values.append(dataset[name])
    for character in dataset["character"].values if "population" in dataset else ():
        if (population := dataset["population"].sel(character=character)).max() > 0:
            columns.append(Column(character, form="%.2f", expendable=1))
            values.append(population)
    print_table(columns, [[array.values[every] for array in values]])
