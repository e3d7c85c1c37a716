"""Excitons, spectra, Hamiltonians and dimer scans as text."""

import sys
from collections.abc import Sequence

import numpy as np

from gpuexc.engine.store.datasets import Arrays
from gpuexc.export.cells import Column, format_numbers, print_table, printable, text_output, write_csv
from gpuexc.readers.parsing.text import PathLike

_EXCITON_COLUMNS = [
    Column("frame", form="%d"),
    Column("exciton", form="%d"),
    Column("energy", "1/cm", "%.2f"),
    Column("f"),
    Column("mu", "debye"),
    Column("rotational_strength", "1e-40 cgs", "%.2f"),
    Column("pr", form="%.2f"),
]


def _exciton_rows(results: Arrays) -> list[np.ndarray]:
    places = np.meshgrid(results.coordinates["frame"], results.coordinates["exciton"], indexing="ij")
    return [array.ravel() for array in (*places, *(results.values[column.name] for column in _EXCITON_COLUMNS[2:]))]


def write_excitons_csv(results: Arrays, path: PathLike) -> None:
    write_csv(path, [column.name for column in _EXCITON_COLUMNS], [_exciton_rows(results)])


def print_excitons(results: Arrays, most_rows: int | None) -> None:
    first = int(len(results.coordinates["frame"]) == 1)
    rows = [column[:most_rows] for column in _exciton_rows(results)]
    if more := results.values["energy"].size - print_table(_EXCITON_COLUMNS[first:], [rows[first:]]):
        sys.stdout.flush()
        print(f"... and {more:,} more rows.", file=sys.stderr)


def write_spectra_csv(results: Arrays, path: PathLike) -> None:
    grid = results.coordinates["wavenumber"]
    columns = [grid, 1e7 / grid, results.values["absorption"], results.values["cd"]]
    write_csv(path, ["wavenumber", "wavelength", "absorption", "cd"], [columns])


def write_hamiltonian(matrix: np.ndarray, names: Sequence[str], path: PathLike) -> None:
    """A square matrix that `numpy.loadtxt` reads, under comments that name its rows."""
    with text_output(path) as file:
        file.write("# Frenkel Hamiltonian in 1/cm\n")
        file.writelines(f"# {site} {printable(name)}\n" for site, name in enumerate(names, 1))
        file.writelines(" ".join(cell.rjust(16) for cell in format_numbers(row, "%.8f")) + "\n" for row in matrix)


def write_scan_csv(results: Arrays, path: PathLike) -> None:
    write_csv(path, list(results.values), [list(results.values.values())])


def print_scan(results: Arrays) -> None:
    forms = {"angstrom": "%.3f", "degree": "%.1f", "1/cm": "%.4f", "": None}
    quantities = [results.quantities[name] for name in results.values]
    columns = [Column(q.name, q.unit, forms[q.unit], expendable=q.name == "source") for q in quantities]
    print_table(columns, [list(results.values.values())])
