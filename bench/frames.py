"""Stacked acene dimers with true basis sets and random orthonormal orbitals and amplitudes.

The cost of an analysis does not depend on the values, and real calculations of this size take hours.
"""

from collections.abc import Iterator

import numpy as np
from pyscf import gto

import gpuexc

BOND = 1.40  # angstrom


def acene(rings: int) -> list[tuple[str, tuple[float, float, float]]]:
    step = BOND * 3**0.5 / 2
    atoms = []
    for side in (1, -1):
        atoms += [("C", (n * step, side * BOND * (1 if n % 2 else 0.5), 0.0)) for n in range(2 * rings + 1)]
        atoms += [("H", (n * step, side * (BOND + 1.09), 0.0)) for n in range(1, 2 * rings, 2)]
        atoms += [("H", (x, side * (BOND + 1.09) / 2, 0.0)) for x in (-0.944, 2 * rings * step + 0.944)]
    return atoms


def molecule(rings: int, basis: str = "def2-svp", copies: int = 2) -> gto.Mole:
    atoms = [(symbol, (x + 0.9 * n, y, 3.6 * n)) for n in range(copies) for symbol, (x, y, _) in acene(rings)]
    return gto.M(atom=atoms, basis=basis, verbose=0)


def halves(mol: gto.Mole) -> list[list[int]]:
    return [list(range(1, mol.natm // 2 + 1)), list(range(mol.natm // 2 + 1, mol.natm + 1))]


def frames(mol: gto.Mole, states: int, count: int) -> Iterator[gpuexc.Frame]:
    """Each frame has its own geometry, so no integral can be reused."""
    rng = np.random.default_rng(0)
    occupied = mol.nelectron // 2
    mixing = np.linalg.qr(rng.normal(size=(mol.nao, mol.nao)))[0]
    for _ in range(count):
        bohr = mol.atom_coords() + rng.normal(0, 0.03, (mol.natm, 3))
        overlap = mol.set_geom_(bohr, unit="bohr", inplace=False).intor_symmetric("int1e_ovlp")
        values, vectors = np.linalg.eigh(overlap)
        x = rng.normal(size=(states, occupied, mol.nao - occupied))
        x /= np.linalg.norm(x, axis=(1, 2), keepdims=True)
        orbitals = vectors / np.sqrt(values) @ vectors.T @ mixing
        energies = np.linspace(2, 6, states)
        yield gpuexc.from_arrays(
            mol.elements, bohr * 0.529177210903, orbitals=orbitals, x=x, energies=energies, basis=mol
        )
