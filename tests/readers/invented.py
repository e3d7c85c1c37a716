"""Invented calculations on water, with true integrals, for writing out in other programs' layouts."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from pyscf import gto
from pyscf.tools import molden

import gpuexc
from gpuexc.model.frame import StateDensities
from tests.support.calculations import WATER, molecule

EV = 27.211386245988
C2V_WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"
C2V = ("a1", "a2", "b1", "b2")  # in the order of PySCF's irrep_id


@cache
def water(highest=2, cart=False, symmetry=False):
    """With one shell of each angular momentum from d to `highest` on oxygen."""
    oxygen = gto.load("3-21g", "O") + [[l_, [0.5 + 0.2 * l_, 1.0]] for l_ in range(2, highest + 1)]
    return molecule(C2V_WATER if symmetry else WATER, {"O": oxygen, "H": "sto-3g"}, cart=cart, symmetry=symmetry)


def orbitals_of(mol, seed=0):
    """Random orthonormal C[ao, mo] and each orbital's irrep. With symmetry, the first five are occupied in water."""
    rng, overlap = np.random.default_rng(seed), mol.intor("int1e_ovlp")
    columns, irreps = [], []
    for irrep, span in zip(mol.irrep_id, mol.symm_orb, strict=True) if mol.symmetry else [(0, np.eye(mol.nao))]:
        values, vectors = np.linalg.eigh(span.T @ overlap @ span)
        columns.append(span @ (vectors / np.sqrt(values)) @ np.linalg.qr(rng.normal(size=vectors.shape))[0])
        irreps += [irrep] * len(values)
    first = []
    for irrep in (0, 0, 3, 0, 2) if mol.symmetry else ():
        first.append(next(i for i, own in enumerate(irreps) if own == irrep and i not in first))
    order = first + [i for i in rng.permutation(len(irreps)) if i not in first]
    return np.hstack(columns)[:, order], np.array(irreps)[order]


def numbers_within(irreps):
    """Each orbital's number in its irrep, from 1."""
    return np.array([np.count_nonzero(irreps[: i + 1] == irrep) for i, irrep in enumerate(irreps)])


def fortran(values, per_line=4, digits=14):
    """Fields that run together, as in 0.25D+00-.50D-01."""

    def field(value):
        mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
        return f"{'-' if value < 0 else '0'}.{mantissa.replace('.', '')}D{int(exponent) + (value != 0):+03}"

    fields = [field(value) for value in np.ravel(values)]
    return "".join("".join(fields[at : at + per_line]) + "\n" for at in range(0, len(fields), per_line))


def shells_of(mol, atom):
    """(l, exponents, coefficients of normalised primitives)."""
    return [(mol.bas_angular(i), mol.bas_exp(i), mol.bas_ctr_coeff(i)[:, 0]) for i in mol.atom_shell_ids(atom)]


def unit_norm(mol, orbitals):
    return orbitals * np.sqrt(np.diag(mol.intor("int1e_ovlp")))[:, None]


def molden_text(mol, orbitals, occupations, labels=None, energies=None, beta=None, title="", primitive=None):
    """A standard Molden file. `beta` flags orbitals; `primitive(l, exponent)` scales the contraction coefficients."""
    lines = ["[Molden Format]", "[Title]", title, "[Atoms] AU"]
    for atom, (x, y, z) in enumerate(mol.atom_coords()):
        lines.append(f"{mol.atom_pure_symbol(atom)} {atom + 1} {mol.atom_charge(atom)} {x:.12f} {y:.12f} {z:.12f}")
    lines.append("[GTO]")
    for atom in range(mol.natm):
        lines.append(f"{atom + 1} 0")
        for l_, exponents, coefficients in shells_of(mol, atom):
            lines.append(f"{'spdfg'[l_]} {len(exponents)} 1.00")
            for exponent, value in zip(exponents, coefficients, strict=True):
                lines.append(f"{exponent:.12e} {value * (primitive(l_, exponent) if primitive else 1):.12e}")
        lines.append("")
    lines += [*([] if mol.cart else ["[5D]", "[9G]"]), "[MO]"]
    for index, column in enumerate(unit_norm(mol, orbitals)[molden.order_ao_index(mol)].T):
        lines += [] if labels is None else [f" Sym= {labels[index]}"]
        lines.append(f" Ene= {0.3 * index - 3 if energies is None else energies[index]:.8f}")
        lines += [
            f" Spin= {'Beta' if beta is not None and beta[index] else 'Alpha'}",
            f" Occup= {occupations[index]:.10f}",
        ]
        lines += [f"{row:4} {value:18.12f}" for row, value in enumerate(column, 1)]
    return "\n".join(lines) + "\n"


def write(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def frame_of(mol, **arrays):
    symbols = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    return gpuexc.from_arrays(symbols, mol.atom_coords(unit="Angstrom"), basis=mol, **arrays)


@dataclass
class Response:
    """Closed-shell amplitudes x, y [state, 5 occupied, virtual] of norm 1; energies in hartree."""

    mol: gto.Mole
    orbitals: np.ndarray
    irreps: np.ndarray
    x: np.ndarray
    y: np.ndarray
    energies: np.ndarray
    multiplicities: tuple

    @classmethod
    def invent(cls, mol, multiplicities=(1, 1, 1), state_irreps=None, with_y=False, core=0, few=False):
        """`few` keeps six amplitudes of each state, as a log would."""
        rng, (orbitals, irreps) = np.random.default_rng(1), orbitals_of(mol)
        x, y = rng.normal(size=(2, len(multiplicities), 5, len(irreps) - 5)) ** 3
        kept = (irreps[:5, None] ^ irreps[5:]) == np.reshape(state_irreps or 0, (-1, 1, 1))
        kept = kept & (np.arange(5) >= core)[:, None] & (x != 0)
        if few:
            kept &= np.abs(x * kept) >= np.sort(np.abs(x * kept).reshape(len(x), -1))[:, -6, None, None]
        x, y = x * kept, 0.1 * with_y * y * kept
        norms = np.sqrt((x**2 - y**2).sum(axis=(1, 2), keepdims=True))
        return cls(mol, orbitals, irreps, x / norms, y / norms, 0.25 + 0.03125 * np.arange(len(x)), multiplicities)

    @property
    def occupations(self):
        return 2.0 * (np.arange(len(self.irreps)) < 5)

    @property
    def dipoles(self):
        r = self.orbitals[:, :5].T @ self.mol.intor("int1e_r") @ self.orbitals[:, 5:]
        return np.sqrt(2) * np.einsum("sia,xia->sx", self.x + self.y, r) * (np.array(self.multiplicities) == 1)[:, None]

    @property
    def strengths(self):
        return 2 / 3 * self.energies * (self.dipoles**2).sum(axis=1)

    def rows(self, state):
        """(occupied, virtual, X, Y) with orbitals from 1, where X is not zero."""
        return [(i + 1, a + 6, self.x[state, i, a], self.y[state, i, a]) for i, a in np.argwhere(self.x[state])]

    def frame(self):
        states = {"energies": self.energies * EV, "multiplicities": self.multiplicities}
        return frame_of(self.mol, orbitals=self.orbitals, x=self.x, y=self.y, **states)


@dataclass
class Correlated:
    """Spin-summed densities[start, end, hole, electron] over orbitals, of which the first two stay filled."""

    mol: gto.Mole
    orbitals: np.ndarray
    irreps: np.ndarray
    densities: np.ndarray
    state_irreps: tuple
    multiplicities: tuple
    energies: np.ndarray  # total, hartree, and not in order

    ACTIVE = slice(2, 9)

    @classmethod
    def invent(cls, mol, state_irreps=(0, 0, 0), multiplicities=(1, 1, 1)):
        """Between states of different spin, `densities` holds alpha minus beta."""
        rng, (orbitals, irreps) = np.random.default_rng(2), orbitals_of(mol)
        count, size, own = len(state_irreps), len(irreps), irreps[cls.ACTIVE]
        densities = np.zeros((count, count, size, size))
        for i, j in zip(*np.triu_indices(count), strict=True):
            block = 0.2 * rng.normal(size=(7, 7)) * ((own[:, None] ^ own) == state_irreps[i] ^ state_irreps[j])
            block -= np.trace(block) / 7 * np.eye(7)
            if i == j:
                block = 0.2 * (block + block.T) + np.diag([1.7, 1.7, 1.4, 0.3, 0.3, 0.3, 0.3])
                densities[i, i, [0, 1], [0, 1]] = 2
            densities[i, j, cls.ACTIVE, cls.ACTIVE], densities[j, i, cls.ACTIVE, cls.ACTIVE] = block, block.T
        return cls(mol, orbitals, irreps, densities, state_irreps, multiplicities, np.array([-76, -75.625, -75.75]))

    def over_aos(self, start, end):
        return self.orbitals @ self.densities[start, end] @ self.orbitals.T

    def dipole(self, start, end):
        allowed = self.multiplicities[start] == self.multiplicities[end]
        return allowed * np.einsum("xij,ij->x", self.mol.intor("int1e_r"), self.over_aos(start, end))

    def natural_molden(self, state):
        occupations, vectors = np.linalg.eigh(self.densities[state, state])
        return molden_text(self.mol, self.orbitals @ vectors[:, ::-1], occupations[::-1])

    def frame(self, start=0):
        """Transitions from state `start` to states 2 and 1, which is their order of energy."""
        ends = [2, 1]
        frame = frame_of(
            self.mol,
            orbitals=self.orbitals,
            densities=np.array([self.densities[start, end] / 2 * (start != end) for end in ends]),
            energies=(self.energies[ends] - self.energies[start]) * EV,
            multiplicities=[self.multiplicities[end] for end in ends],
        )
        unit = unit_norm(self.mol, self.orbitals)
        own = np.array([unit @ self.densities[state, state] @ unit.T for state in (0, *ends)])[:, None]
        return replace(frame, state_densities=StateDensities("correlated", own[0], np.arange(2), own[1:]))
