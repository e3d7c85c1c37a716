"""The ways programs depart from the Molden format, told apart by C^T S C = 1."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from gpuexc.integrals import basis_overlap
from gpuexc.integrals.libcint import double_factorial
from gpuexc.model.basis import Basis, molden_order
from gpuexc.model.errors import InputError

_LIMIT = 2e-3  # five printed decimals in a diffuse basis come near this
_CERTAIN = 1e-6


def _powers(component: str) -> int:
    return prod(double_factorial(2 * component.count(axis) - 1) for axis in "xyz")


def orca_sign(momentum: int, component: int | str) -> float:
    return -1.0 if component in (3, -3, 4, -4) else 1.0


def _cartesian(factor: Callable[[int, str], float]) -> Callable[[int, int | str], float]:
    return lambda momentum, component: factor(momentum, component) if isinstance(component, str) else 1.0


class Dialect(NamedTuple):
    name: str
    #: Whether the contraction coefficients already contain the primitives' norms.
    normalised_twice: bool
    #: What multiplies an MO coefficient, given its function's angular momentum and component.
    factor: Callable[[int, int | str], float]


DIALECTS = (
    Dialect("standard", False, lambda momentum, component: 1.0),
    Dialect("ORCA", True, orca_sign),
    Dialect("Psi4 before 1.0", True, lambda momentum, component: 1.0),
    Dialect("Turbomole", False, _cartesian(lambda l_, c: sqrt(double_factorial(2 * l_ - 1)))),
    Dialect("CFOUR", False, _cartesian(lambda l_, c: sqrt(_powers(c)))),
    Dialect("Psi4 Cartesian", False, _cartesian(lambda l_, c: sqrt(_powers(c) / double_factorial(2 * l_ - 1)))),
    # ORCA's orbitals beside a basis set that a converter has already repaired.
    Dialect("ORCA signs", False, orca_sign),
)


class Resolved(NamedTuple):
    name: str
    basis: Basis
    coefficients: np.ndarray
    overlap: np.ndarray


@lru_cache(maxsize=32)
def _conversion(written: Basis, dialect: Dialect) -> tuple[Basis, np.ndarray, np.ndarray]:
    basis = written
    if dialect.normalised_twice:
        norms = written.exponents ** ((2 * np.repeat(written.momenta, written.sizes) + 3) / 4)
        basis = replace(written, coefficients=written.coefficients / norms)
    return basis, written.permutation(molden_order), written.per_function(dialect.factor)[:, None]


@lru_cache(maxsize=8)
def _last_fit(written: Basis, from_orca: bool) -> list[tuple[Dialect, float]]:
    """Holds the dialect found for this basis set, so that later frames only verify it."""
    return []


def resolve_dialect(
    written: Basis, positions: np.ndarray, coefficients: np.ndarray, is_beta: np.ndarray, from_orca: bool
) -> Resolved:
    """The basis and C[ao, orbital] in gpuexc's conventions, under the dialect that fits best."""
    overlaps: dict[Basis, np.ndarray] = {}

    def attempt(dialect: Dialect) -> tuple[float, Resolved]:
        basis, order, factors = _conversion(written, dialect)
        if basis not in overlaps:
            overlaps[basis] = basis_overlap(basis, positions)
        orbitals = coefficients[order] * factors
        spins = [orbitals[:, chosen] for chosen in (~is_beta, is_beta) if chosen.any()]
        residual = max(np.abs(c.T @ overlaps[basis] @ c - np.eye(c.shape[1])).max() for c in spins)
        return float(np.nan_to_num(residual, nan=np.inf)), Resolved(dialect.name, basis, orbitals, overlaps[basis])

    remembered = _last_fit(written, from_orca)
    for dialect, earlier in remembered[:1]:
        residual, resolved = attempt(dialect)
        if residual < min(_LIMIT, max(10 * earlier, _CERTAIN)):
            return resolved
    # One atom's overlap cannot show ORCA's signs, so the title breaks that tie.
    best: tuple[float, Resolved, Dialect] | None = None
    for dialect in sorted(DIALECTS, key=lambda d: (d.factor is orca_sign) != from_orca):
        residual, resolved = attempt(dialect)
        if best is None or residual < best[0] / 2:
            best = residual, resolved, dialect
        if residual < _CERTAIN:
            break
    assert best is not None
    if not best[0] < _LIMIT:
        raise InputError(
            f"its orbitals are orthonormal in no known Molden dialect (C^T S C is off by {best[0]:.2g} at best)",
            "The file is cut short or damaged, or its program writes another convention; write it again",
        )
    remembered[:] = [(best[2], best[0])]
    return best[1]
