"""Integrals from PySCF's libcint, for any mixture of pure and Cartesian shells."""

from dataclasses import dataclass
from functools import lru_cache
from math import gamma, prod
from typing import Any

import numpy as np

from gpuexc.model.basis import Basis, canonical_order
from gpuexc.model.elements import SYMBOLS
from gpuexc.model.errors import InputError

_ENV_START = 20  # libcint keeps its settings in the first entries of `env`


def radial_coefficients(basis: Basis) -> np.ndarray:
    """Coefficients c of r^l exp(-a r^2) such that each contracted radial function has norm 1."""
    parts = []
    for shell in basis.shells():
        exponents, power = np.asarray(shell.exponents), shell.momentum + 1.5
        radial_overlap = 0.5 * gamma(power) / (exponents[:, None] + exponents) ** power
        coefficients = np.asarray(shell.coefficients) / np.sqrt(np.diag(radial_overlap))
        square = coefficients @ radial_overlap @ coefficients
        if not square > 0:
            raise InputError(f"a shell on atom {shell.atom + 1} has norm 0")
        parts.append(coefficients / np.sqrt(square))
    return np.concatenate(parts)


def double_factorial(odd: int) -> int:
    return prod(range(odd, 0, -2))


def cartesian_norm(component: str) -> float:
    """The norm over the unit sphere of a monomial such as "xxy"."""
    powers = prod(double_factorial(2 * component.count(axis) - 1) for axis in "xyz")
    return float(np.sqrt(4 * np.pi * powers / double_factorial(2 * len(component) + 1)))


def libcint_norms(basis: Basis) -> np.ndarray:
    """[ao]: the norm of PySCF's own functions, which is not 1 for Cartesian d and higher."""
    return basis.per_function(lambda l_, c: cartesian_norm(c) if isinstance(c, str) and l_ > 1 else 1.0)


@dataclass(frozen=True)
class _Tables:
    shells: np.ndarray
    numbers: np.ndarray  # exponents, then coefficients
    cartesian: bool
    #: From libcint's functions to ours: None if they are the same, else a sparse [libcint, ours].
    transform: Any


@lru_cache(maxsize=16)
def _tables(basis: Basis) -> _Tables:
    first = _ENV_START + np.cumsum(basis.sizes) - basis.sizes
    shells = np.zeros((len(basis.atoms), 8), dtype=np.int32)
    shells[:, 0], shells[:, 1], shells[:, 2], shells[:, 3] = basis.atoms, basis.momenta, basis.sizes, 1
    shells[:, 5], shells[:, 6] = first, first + len(basis.exponents)
    numbers = np.concatenate([basis.exponents, radial_coefficients(basis)])
    if (basis.pure | (basis.momenta < 2)).all():
        return _Tables(shells, numbers, False, None)
    from pyscf.gto import cart2sph
    from scipy.sparse import block_diag

    blocks = []
    for momentum, pure in zip(basis.momenta.tolist(), basis.pure.tolist(), strict=True):
        if pure:
            blocks.append(cart2sph(momentum, normalized="sp"))
        else:
            names = canonical_order(momentum, False)
            blocks.append(np.diag([1 / cartesian_norm(str(c)) if momentum > 1 else 1.0 for c in names]))
    transform = block_diag(blocks, format="csc")
    transform.eliminate_zeros()
    return _Tables(shells, numbers, True, transform)


class Molecule:
    """A basis set placed at `bohr[atom, 3]`: a PySCF `mol`, and the map from its functions to ours."""

    def __init__(self, basis: Basis, bohr: np.ndarray, numbers: np.ndarray | None = None) -> None:
        from pyscf import gto

        tables = _tables(basis)
        atoms = np.zeros((len(bohr), 6), dtype=np.int32)
        atoms[:, 0] = 0 if numbers is None else numbers
        atoms[:, 1] = _ENV_START + len(tables.numbers) + 3 * np.arange(len(bohr))
        atoms[:, 2] = 1  # point nuclei
        mol = gto.Mole()
        mol._atm, mol._bas = atoms, tables.shells
        mol._env = np.concatenate([np.zeros(_ENV_START), tables.numbers, bohr.ravel()])
        mol._atom = [(SYMBOLS[number], xyz) for number, xyz in zip(atoms[:, 0], bohr.tolist(), strict=True)]
        mol.cart, mol.verbose, mol._built = tables.cartesian, 0, True
        self.mol = mol
        self._transform = tables.transform

    def to_ours(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Turn an axis of integrals or function values from PySCF's functions into ours."""
        return values if self._transform is None else _apply(self._transform.T, values, axis)

    def to_pyscf(self, coefficients: np.ndarray, axis: int = 0) -> np.ndarray:
        """Turn an axis of orbital coefficients or of a density from our functions into PySCF's."""
        return coefficients if self._transform is None else _apply(self._transform, coefficients, axis)


def _apply(matrix: Any, values: np.ndarray, axis: int) -> np.ndarray:
    front = np.moveaxis(values, axis, 0)
    product = matrix @ front.reshape(len(front), -1)
    return np.moveaxis(product.reshape(-1, *front.shape[1:]), 0, axis)


def multipoles(basis: Basis, bohr: np.ndarray, out: np.ndarray) -> None:
    """Fill out[n, ao, ao] with the first n of [1, x, y, z, xx, yy, zz] about the origin."""
    molecule = Molecule(basis, bohr)
    operators = [("int1e_ovlp", 0, 1, np.newaxis), ("int1e_r", 1, 4, slice(3)), ("int1e_rr", 4, 7, slice(0, 9, 4))]
    for name, start, stop, wanted in operators:
        if stop <= len(out):
            out[start:stop] = molecule.to_ours(molecule.to_ours(molecule.mol.intor_symmetric(name)[wanted], 1), 2)


def cross_overlap(one: Basis, one_bohr: np.ndarray, other: Basis, other_bohr: np.ndarray) -> np.ndarray:
    """<function of `one` | function of `other`>, each basis at its own geometry."""
    from pyscf import gto

    left, right = Molecule(one, one_bohr), Molecule(other, other_bohr)
    return right.to_ours(left.to_ours(gto.intor_cross("int1e_ovlp", left.mol, right.mol), 0), 1)
