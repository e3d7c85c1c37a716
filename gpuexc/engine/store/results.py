"""The results file: HDF5 that is also netCDF-4. docs/file-formats.md gives the layout."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuexc import __version__
from gpuexc.engine.store.files import writing_hdf5
from gpuexc.engine.store.tables import STATE_DIMS, Table, blank, is_present, length, resized, spread_states
from gpuexc.model.errors import InputError
from gpuexc.model.quantities import QUANTITIES, Quantity
from gpuexc.readers.folder import Head
from gpuexc.readers.parsing.hdf5 import open_hdf5, text_of
from gpuexc.readers.parsing.text import PathLike
from gpuexc.readers.programs.stack import RESULTS_FORMAT, check_version
from gpuexc.readers.registry import describe as describe_file

if TYPE_CHECKING:
    import xarray

VERSION = 1
_WRITE_ONE = "Write one with -o in gpuexc analyze or couple"
_BLOCK_BYTES = 8_000_000


def header(content: str, **attributes: Any) -> dict[str, Any]:
    """The attributes that every results file starts with. `content` is analysis, couplings, excitons or scan."""
    return {
        "format": RESULTS_FORMAT,
        "format_version": VERSION,
        "content": content,
        "gpuexc_version": __version__,
    } | attributes


def describe(quantity: Quantity) -> dict[str, str]:
    return {"long_name": quantity.meaning} | ({"units": quantity.unit} if quantity.unit else {})


def create_coordinate(file: Any, name: str, values: Any) -> None:
    import h5py

    values = np.asarray(values)
    is_text = values.dtype.kind in "OU"
    dataset = file.create_dataset(
        name,
        data=values.astype(object) if is_text else values,
        dtype=h5py.string_dtype() if is_text else None,
    )
    dataset.make_scale(name)


def create_variable(file: Any, quantity: Quantity, dtype: Any = np.float64) -> Any:
    """An empty variable over coordinates that `file` already has."""
    import h5py

    shape = tuple(len(file[dim]) for dim in quantity.dims)
    dataset = file.create_dataset(quantity.name, shape, h5py.string_dtype() if quantity.kind == "text" else dtype)
    dataset.attrs.update(describe(quantity))
    for axis, dim in zip(dataset.dims, quantity.dims, strict=True):
        axis.attach_scale(file[dim])
    return dataset


@dataclass(frozen=True)
class Layout:
    """The variables and coordinates that hold a run's tables, with nothing that no frame has."""

    names: list[str]
    coordinates: dict[str, np.ndarray]

    @classmethod
    def of(cls, tables: Iterable[Table], groups: Iterable[str]) -> "Layout":
        wanted = {"always", *groups}
        names = {"source"} | {q.name for q in QUANTITIES.values() if q.group in wanted and q.dims == ("frame", "state")}
        sizes: dict[str, int] = {"frame": 0}
        states: set[int] = set()
        for table in tables:
            sizes["frame"] += length(table)
            if "label" in table:
                states.update(np.flatnonzero(is_present(table["label"]).any(axis=0)).tolist())
            for name, values in table.items():
                present = is_present(values)
                if present.any():
                    names.add(name)
                    for axis, dim in enumerate(QUANTITIES[name].dims[1:], 1):
                        if dim not in STATE_DIMS and values.shape[axis] > sizes.get(dim, 0):
                            used = np.flatnonzero(
                                np.moveaxis(present, axis, -1).reshape(-1, values.shape[axis]).any(axis=0)
                            )
                            sizes[dim] = max(sizes.get(dim, 0), int(used[-1]) + 1)
        ordered = [name for name in QUANTITIES if name in names]
        dims = dict.fromkeys(dim for name in ordered for dim in QUANTITIES[name].dims)
        special = {"frame": np.arange(sizes["frame"]), "xyz": np.array(["x", "y", "z"], dtype=object)}
        special |= dict.fromkeys(STATE_DIMS, np.array(sorted(states), dtype=np.int64) + 1)
        return cls(ordered, {dim: special[dim] if dim in special else np.arange(1, sizes[dim] + 1) for dim in dims})

    def fit(self, table: Table, name: str) -> np.ndarray:
        dims = QUANTITIES[name].dims
        shape = [length(table), *(len(self.coordinates[dim]) for dim in dims[1:])]
        if name not in table or not prod(shape):
            return blank(name, shape)
        states = self.coordinates["state"]
        values = resized(
            name,
            table[name],
            [states[-1] if d in STATE_DIMS else n for d, n in zip(dims, shape, strict=True)],
        )
        for axis, dim in enumerate(dims):
            if dim in STATE_DIMS and len(states) != states[-1]:
                values = values.take(states - 1, axis)
        return values


@dataclass(frozen=True)
class Results:
    """An analysis, in memory or in an open file. Slicing a variable gives a NumPy array either way."""

    variables: Mapping[str, Any]
    coordinates: Mapping[str, np.ndarray]
    attributes: Mapping[str, Any]

    @classmethod
    def from_tables(cls, tables: list[Table], layout: Layout, attributes: Mapping[str, Any]) -> "Results":
        variables = {name: np.concatenate([layout.fit(table, name) for table in tables]) for name in layout.names}
        return cls(variables, layout.coordinates, attributes)

    @property
    def n_frames(self) -> int:
        return len(self.coordinates["frame"])

    def is_per_state(self, name: str) -> bool:
        return QUANTITIES[name].dims[:2] == ("frame", "state")

    def numeric_columns(self) -> list[str]:
        """The variables that have one number for each frame and state."""
        return [n for n in self.variables if QUANTITIES[n].dims == ("frame", "state") and QUANTITIES[n].kind != "text"]

    def blocks(self, names: Iterable[str]) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """(first frame, arrays) for runs of frames of bounded size."""
        chosen = {name: self.variables[name] for name in names if name in self.variables}
        step = max(1, _BLOCK_BYTES // (8 * sum(prod(values.shape[1:]) for values in chosen.values()) + 1))
        for start in range(0, self.n_frames, step):
            yield start, {name: np.asarray(values[start : start + step]) for name, values in chosen.items()}

    def table(self, start: int, stop: int) -> Table:
        """Frames start..stop with their states back at their own numbers."""
        table = {name: np.asarray(values[start:stop]) for name, values in self.variables.items()}
        for dim in STATE_DIMS if len(self.coordinates["state"]) else ():
            table = {
                name: spread_states(name, values, (self.coordinates["state"] - 1).tolist(), dim)
                for name, values in table.items()
            }
        return table

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        variables = {
            name: (QUANTITIES[name].dims, np.asarray(values[:]), describe(QUANTITIES[name]))
            for name, values in self.variables.items()
        }
        return xarray.Dataset(variables, dict(self.coordinates), dict(self.attributes))


def write_results(
    path: Path,
    tables: Callable[[], Iterable[Table]],
    layout: Layout,
    attributes: Mapping[str, Any],
    scratch: Path,
) -> None:
    with writing_hdf5(path, scratch) as file:
        file.attrs.update(attributes)
        for dim, values in layout.coordinates.items():
            create_coordinate(file, dim, values)
        datasets = {name: create_variable(file, QUANTITIES[name]) for name in layout.names}
        start = 0
        for table in tables():
            for name, dataset in datasets.items():
                if dataset.size:
                    dataset[start : start + length(table)] = layout.fit(table, name)
            start += length(table)


@contextmanager
def open_results_file(path: PathLike, content: str | None = None) -> Iterator[Any]:
    """The h5py file, once it is known to hold results (of this `content`) in a version that we read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a {type(path).__name__} is not a path")
    if not Head(Path(path)).is_hdf5:
        raise InputError(f"it is {describe_file(Path(path)) or 'not HDF5'}, not a results file", _WRITE_ONE, path)
    with open_hdf5(path) as file:
        if text_of(file.attrs.get("format", "")) != RESULTS_FORMAT:
            raise InputError(
                f"it is {describe_file(Path(path)) or 'another HDF5 file'}, not a results file",
                _WRITE_ONE,
            )
        check_version(file, VERSION)
        if content not in (None, text_of(file.attrs["content"])):
            raise InputError(f"it holds {text_of(file.attrs['content'])} results, but {content} results are needed")
        yield file


def _readable(dataset: Any) -> Any:
    return dataset.asstr() if dataset.dtype.kind == "O" else dataset


def _attributes(holder: Any) -> dict[str, Any]:
    plumbing = ("DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "NAME")
    return {name: holder.attrs[name] for name in holder.attrs if name not in plumbing and name[0] != "_"}


@contextmanager
def stored_results(path: PathLike) -> Iterator[Results]:
    with open_results_file(path, "analysis") as file:
        coordinates = {name: _readable(dataset)[:] for name, dataset in file.items() if dataset.is_scale}
        yield Results(
            {name: _readable(file[name]) for name in QUANTITIES if name in file},
            coordinates,
            _attributes(file),
        )


def _unmasked(name: str, values: np.ndarray) -> np.ndarray:
    """Undo what `.where` does besides masking: it repeats a variable along further axes, and puts NaN into text."""
    if QUANTITIES[name].kind == "text":
        values = values.astype(object)
        values[values != values] = ""
    rank = len(QUANTITIES[name].dims)
    if values.ndim == rank:
        return values
    copies = values.reshape(*values.shape[:rank], -1)
    return np.take_along_axis(copies, is_present(copies).argmax(axis=-1)[..., None], axis=-1)[..., 0]


@contextmanager
def as_results(given: Any) -> Iterator[Results]:
    """An analysis given as a file, or as the dataset that `analyze` returned."""
    if isinstance(given, Results):
        yield given
        return
    if isinstance(given, str | os.PathLike):
        with stored_results(given) as results:
            yield results
        return
    if not hasattr(given, "data_vars") or "label" not in given:
        raise InputError(
            f"this {type(given).__name__} is not the result of an analysis",
            "Pass the file or dataset that analyze gave, with its `label`",
        )
    if "frame" in given.coords and given["frame"].ndim == 1:  # after .swap_dims(frame="time")
        given = given.swap_dims({given["frame"].dims[0]: "frame"})
    for dim in ("frame", "state"):
        if dim not in given.dims:  # one was chosen with .sel or .isel
            given = given.expand_dims(dim)
    if not given.sizes["frame"] or not given.sizes["state"]:
        raise InputError("the dataset is empty", "Select at least one frame and state")
    variables = {}
    for name in filter(given.__contains__, QUANTITIES):
        dims = QUANTITIES[name].dims
        if set(given[name].dims) >= set(dims):
            variables[name] = _unmasked(name, given[name].transpose(*dims, ...).values)
    yield Results(variables, {str(dim): given[dim].values for dim in given.dims}, given.attrs)


def open_results(path: PathLike, *, lazy: bool = False) -> "xarray.Dataset":
    """A results file of `analyze` or `couple` as an xarray.Dataset.

    It is read whole and closed, unless `lazy`: then variables are read when used, and the caller
    closes the dataset.
    """
    import xarray

    with open_results_file(path) as file:
        if not lazy:
            variables = {
                name: (
                    (name,) if dataset.is_scale else tuple(axis[0].name.lstrip("/") for axis in dataset.dims),
                    _readable(dataset)[()],
                    _attributes(dataset),
                )
                for name, dataset in file.items()
            }
            return xarray.Dataset(variables, attrs=_attributes(file))
    return xarray.open_dataset(path, engine="h5netcdf")
