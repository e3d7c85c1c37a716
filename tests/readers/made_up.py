"""A made-up calculation (true integrals, random orbitals and vectors), and the layouts that programs share."""

from functools import cache

import numpy as np
from pyscf import gto

from gpuexc import from_arrays
from tests.support.reference import ANGSTROM, EV, ao_atoms

_BASIS = {
    "O": [
        [0, [40.0, 0.3], [6.0, 0.8]],
        [0, [0.9, 1.0]],
        [1, [3.1, 0.4], [0.7, 0.7]],
        [2, [1.2, 1.0]],
        [3, [1.4, 1.0]],
    ],
    "H": [[0, [2.2, 0.3], [0.45, 0.8]]],
    "F": [[0, [1.3, 1.0]], [1, [0.9, 1.0]]],
}
_ATOMS = "O 0.1 -0.2 0.15; H 0.35 0.7 -0.2; F -1.1 -0.4 0.8"
_CARTESIAN = {2: "xx yy zz xy xz yz", 3: "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz"}


@cache
def _molecule(cartesian, shift):
    mol = gto.M(atom=_ATOMS, basis=_BASIS, cart=cartesian, verbose=0)
    return mol.set_geom_(mol.atom_coords(unit="Angstrom") + np.diag([shift, 0, 0]), inplace=False)


class Job:
    """Lists have one entry for a closed shell, or alpha and beta. Squared vectors sum to 1 over the entries."""

    def __init__(self, seed=0, *, electrons=None, full=False, triplets=0, states=3, cartesian=False, shift=0.0):
        rng = np.random.default_rng(seed)
        self.mol = mol = _molecule(cartesian, shift)
        self.electrons, self.full, self.n_states = electrons or (5,), full, states
        self.unrestricted = electrons is not None
        self.symbols, self.numbers = [mol.atom_symbol(a) for a in range(mol.natm)], mol.atom_charges()
        self.positions = mol.atom_coords() * ANGSTROM
        values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
        self.orbitals = [
            vectors / np.sqrt(values) @ np.linalg.qr(rng.normal(size=vectors.shape))[0] for _ in self.electrons
        ]
        self.x, self.y = (
            [scale * rng.normal(size=(states, n, mol.nao - n)) for n in self.electrons] for scale in (1, 0.2 * full)
        )
        for part in self.x + self.y:
            part[:, 0] = 0  # a frozen core
        norms = np.sqrt(sum((x**2 - y**2).sum(axis=(1, 2), keepdims=True) for x, y in zip(self.x, self.y, strict=True)))
        self.x, self.y = [x / norms for x in self.x], [y / norms for y in self.y]
        self.energies = np.sort(rng.uniform(0.1, 0.4, states))  # hartree
        self.multiplicity = self.electrons[0] - self.electrons[-1] + 1
        self.multiplicities = np.full(states, self.multiplicity)
        self.multiplicities[: 2 * triplets : 2] = 3
        self.scf_energy = -174.5 - shift
        summed = sum(self.densities()) * (1 if self.unrestricted else np.sqrt(2))
        self.dipoles = np.einsum("smn,kmn->sk", summed, mol.intor("int1e_r"))
        self.dipoles[self.multiplicities != self.multiplicity] = 0
        self.strengths = 2 / 3 * self.energies * (self.dipoles**2).sum(axis=1)

    def densities(self):
        """[state, hole AO, electron AO] of each entry."""
        return [
            c[:, :n] @ x @ c[:, n:].T + c[:, n:] @ y.mT @ c[:, :n].T
            for c, n, x, y in zip(self.orbitals, self.electrons, self.x, self.y, strict=True)
        ]

    def state_densities(self):
        """Unrelaxed [ground and excited states, ao, ao] of each entry."""
        found = []
        for c, n, x in zip(self.orbitals, self.electrons, self.x, strict=True):
            ground = c[:, :n] @ c[:, :n].T * (1 if self.unrestricted else 2)
            change = c[:, n:] @ x.mT @ x @ c[:, n:].T - c[:, :n] @ x @ x.mT @ c[:, :n].T
            found.append(np.concatenate([ground[None], ground + change]))
        return found

    def frame(self, basis=True):
        def spins(parts):
            return tuple(parts) if self.unrestricted else parts[0]

        space = {"overlap": self.mol.intor("int1e_ovlp"), "ao_atoms": ao_atoms(self.mol) + 1}
        return from_arrays(
            self.symbols,
            self.positions,
            orbitals=spins(self.orbitals),
            x=spins(self.x),
            y=spins(self.y) if self.full else None,
            energies=self.energies * EV,
            multiplicities=self.multiplicities,
            **({"basis": self.mol} if basis else space),
        )

    def shells(self):
        """(atom from 0, l, exponents, coefficients of normalised primitives)."""
        mol = self.mol
        return [
            (mol.bas_atom(i), mol.bas_angular(i), mol.bas_exp(i), mol.bas_ctr_coeff(i)[:, 0]) for i in range(mol.nbas)
        ]

    def transformation(self, p_order="xyz", flip=False):
        """T such that T C has unit-norm functions in Molden's order. `flip` turns the sign of m = +-3."""
        labels, rows, signs = self.mol.ao_labels(fmt=False), [], []
        for (_, momentum, *_), start in zip(self.shells(), self.mol.ao_loc_nr(), strict=False):
            if momentum == 1 or (momentum > 1 and self.mol.cart):
                names = p_order if momentum == 1 else _CARTESIAN[momentum].split()
                own = [label[3] for label in labels[start : start + len(names)]]
                rows += [start + own.index(name) for name in names]
                signs += [1] * len(names)
            else:
                order = [0, 1, -1, 2, -2, 3, -3][: 2 * momentum + 1]
                rows += [start + momentum + m for m in order]
                signs += [-1 if flip and abs(m) == 3 else 1 for m in order]
        return np.diag(np.sqrt(np.diag(self.mol.intor("int1e_ovlp"))))[rows] * np.array(signs)[:, None]

    def overlap(self, transformation):
        inverse = np.linalg.inv(transformation)
        return inverse.T @ self.mol.intor("int1e_ovlp") @ inverse


def save(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def record(label, values):
    """One record of an fchk file."""
    values = np.asarray(values)
    kind, form, per_line = ("I", "{:12d}", 6) if values.dtype.kind == "i" else ("R", "{:16.8E}", 5)
    if values.ndim == 0:
        return f"{label:40}   {kind}     " + (f"{values:12d}\n" if kind == "I" else f"{values:22.15E}\n")
    flat = values.ravel().tolist()
    lines = ["".join(map(form.format, flat[at : at + per_line])) + "\n" for at in range(0, len(flat), per_line)]
    return f"{label:40}   {kind}   N={len(flat):12d}\n" + "".join(lines)


def triangle(label, matrix):
    return record(label, matrix[np.tril_indices(len(matrix))])


def fchk(job, title, method, states=""):
    """An fchk file with the records `states` before the orbitals."""
    atoms, momenta, exponents, coefficients = zip(*job.shells(), strict=True)
    records = {
        "Number of atoms": 3,
        "Number of alpha electrons": job.electrons[0],
        "Number of beta electrons": job.electrons[-1],
        "Atomic numbers": job.numbers,
        "Nuclear charges": job.numbers * 1.0,
        "Current cartesian coordinates": job.mol.atom_coords(),
        "Shell types": [m if m < 2 or job.mol.cart else -m for m in momenta],
        "Number of primitives per shell": [len(values) for values in exponents],
        "Shell to atom map": np.array(atoms) + 1,
        "Primitive exponents": np.concatenate(exponents),
        "Contraction coefficients": np.concatenate(coefficients),
        "SCF Energy": job.scf_energy,
    }
    text = f"{title}\nSP        {method:30}Gen\n" + "".join(record(*item) for item in records.items()) + states
    t = job.transformation()
    for spin, orbitals in zip(("Alpha", "Beta"), job.orbitals, strict=False):
        text += record(f"{spin} Orbital Energies", np.linspace(-9, 3, job.mol.nao))
        text += record(f"{spin} MO coefficients", (t @ orbitals).T)
    return text + triangle("Total SCF Density", t @ sum(job.state_densities())[0] @ t.T)


def molden(job, orca=False, orbitals=None, occupations=None):
    """A Molden file in the standard dialect or ORCA's."""
    lines = ["[Molden Format]", *(["[Title]", " Molden file created by orca_2mkl"] if orca else []), "[Atoms] AU"]
    for index, (x, y, z) in enumerate(job.mol.atom_coords()):
        lines.append(f"{job.symbols[index]:3}{index + 1:4}{job.numbers[index]:4}{x:18.10f}{y:18.10f}{z:18.10f}")
    lines.append("[GTO]")
    for atom in range(3):
        lines.append(f"{atom + 1:3} 0")
        for _, momentum, exponents, coefficients in (shell for shell in job.shells() if shell[0] == atom):
            scaled = coefficients * (gto.gto_norm(momentum, exponents) if orca else 1)
            lines.append(f"{'spdf'[momentum]} {len(exponents):3} 1.0")
            lines += [f"{a:20.10f}{c:20.10f}" for a, c in zip(exponents, scaled, strict=True)]
        lines.append("")
    lines += ["[5D]", "[7F]", "[MO]"]
    for spin, matrix, n in zip(("Alpha", "Beta"), orbitals or job.orbitals, job.electrons, strict=False):
        for index, orbital in enumerate((job.transformation(flip=orca) @ matrix).T):
            filled = (
                (index < n) * (1 if job.unrestricted or not orca else 2) if occupations is None else occupations[index]
            )
            lines += [" Sym= 1a", f" Ene= {index - 9:.4f}", f" Spin= {spin}", f" Occup= {filled:.10f}"]
            lines += [f"{row:4}{value:20.12f}" for row, value in enumerate(orbital, 1)]
    return "\n".join(lines) + "\n"
