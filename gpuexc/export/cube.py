"""Gaussian cube files of an orbital or a density, in atomic units."""

from collections.abc import Callable, Iterator
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuexc.engine.store.files import writing_text
from gpuexc.integrals import grids
from gpuexc.model.errors import InputError, warn
from gpuexc.model.frame import Frame
from gpuexc.model.units import ANGSTROM_PER_BOHR

MOST_POINTS = 50_000_000
_SMALLEST_MARGIN = 2.0 / ANGSTROM_PER_BOHR
_LEFT_OUTSIDE = 5e-5  # of the charge, beyond each face of the box
_BLOCK_BYTES = 8_000_000
_CHARGE_TOLERANCE = 0.02


class Field(NamedTuple):
    """A function of space."""

    #: Values [point] from the basis functions' values [ao, point].
    values: Callable[[np.ndarray], np.ndarray]
    #: The exact integral of the values; of their squares for an orbital.
    charge: float
    is_orbital: bool = False

    def density(self, values: np.ndarray) -> np.ndarray:
        return values**2 if self.is_orbital else values


class Box(NamedTuple):
    corner: np.ndarray  # bohr, about the mean of the frame's positions
    step: float  # bohr
    counts: tuple[int, ...]


def _in_blocks(frame: Frame, count: int, multiple: int = 1) -> Iterator[np.ndarray]:
    step = max(1, _BLOCK_BYTES // (8 * frame.n_ao * multiple)) * multiple
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))


def _reach(frame: Frame, fields: list[Field]) -> tuple[np.ndarray, np.ndarray]:
    """The corners between which nearly all of each field lies, found on a coarse atom-centred grid."""
    grid, basis_values = grids.atom_grid(frame, level=1), grids.BasisValues(frame)
    blocks = (basis_values(grid.points[block]) for block in _in_blocks(frame, len(grid.points)))
    amounts = np.hstack([[np.abs(field.density(field.values(aos))) for field in fields] for aos in blocks])
    ends = [
        np.quantile(grid.points, [_LEFT_OUTSIDE, 1 - _LEFT_OUTSIDE], axis=0, weights=amount, method="inverted_cdf")
        for amount in amounts * np.abs(grid.weights)
        if amount.any()
    ]
    points = np.vstack([np.zeros(3), *ends])
    return points.min(axis=0), points.max(axis=0)


def enclosing_box(frame: Frame, fields: list[Field], spacing: float, margin: float | None) -> Box:
    """`margin` angstrom round the atoms; for None, as far as the fields reach."""
    atoms, step = grids.centred_bohr(frame), spacing / ANGSTROM_PER_BOHR
    padding = _SMALLEST_MARGIN if margin is None else margin / ANGSTROM_PER_BOHR
    low, high = atoms.min(axis=0) - padding, atoms.max(axis=0) + padding
    if margin is None:
        lowest, highest = _reach(frame, fields)
        low, high = np.minimum(low, lowest), np.maximum(high, highest)
    counts = np.ceil(np.minimum((high - low) / step, MOST_POINTS)) + 1
    if counts.prod() > MOST_POINTS:
        raise InputError(
            f"a spacing of {spacing:g} angstrom needs more than the limit of {MOST_POINTS:,} points",
            "Raise --spacing or lower --margin",
        )
    return Box((low + high - (counts - 1) * step) / 2, step, tuple(map(int, counts)))


def _header(frame: Frame, box: Box, title: str) -> Iterator[str]:
    def line(number: int, values: np.ndarray) -> str:
        return f"{number:5d}" + "".join(f" {value:11.6f}" for value in values)

    bohr = frame.positions / ANGSTROM_PER_BOHR
    yield from (title, "Atomic units; z runs fastest", line(frame.n_atoms, box.corner + bohr.mean(axis=0)))
    yield from map(line, box.counts, box.step * np.eye(3))
    charges = frame.numbers if frame.nuclear_charges is None else frame.nuclear_charges
    yield from map(line, frame.numbers, np.column_stack([charges, bohr]))


def write_cube(path: Path, frame: Frame, title: str, field: Field, box: Box) -> None:
    """Warns if the values do not add up to the field's charge."""
    # The header has six decimals, and the points must be the ones that it describes.
    centre = frame.positions.mean(axis=0) / ANGSTROM_PER_BOHR
    box = box._replace(corner=(box.corner + centre).round(6) - centre, step=round(box.step, 6))
    basis_values, depth = grids.BasisValues(frame), box.counts[2]
    column = "".join(" %12.5E" + ("\n" if z % 6 == 5 or z == depth - 1 else "") for z in range(depth))
    charge = 0.0
    with writing_text(path) as file:
        file.writelines(f"{line}\n" for line in _header(frame, box, title))
        for block in _in_blocks(frame, prod(box.counts), depth):
            values = field.values(
                basis_values(box.corner + box.step * np.column_stack(np.unravel_index(block, box.counts)))
            )
            values[np.abs(values) < 1e-99] = 0  # a three-digit exponent would break the columns
            charge += field.density(values).sum() * box.step**3
            file.write(column * (len(block) // depth) % tuple(values.tolist()))
    if abs(charge - field.charge) > _CHARGE_TOLERANCE * max(1.0, field.charge):
        warn(
            f"{path}: its values integrate to {charge:.3f} instead of {field.charge:.3f}. That is enough for a "
            "picture; for numbers, core orbitals need a smaller --spacing and diffuse ones a larger --margin",
            "cube charge",
        )
