"""Small real PySCF calculations of every kind, each run once per test process."""

from dataclasses import replace
from functools import cache

import numpy as np
from pyscf import dft, gto, scf, tdscf
from scipy.linalg import expm

WATER = "O 0.02 0.01 0.12; H 0.03 0.76 -0.47; H -0.05 -0.79 -0.44"
WATER_DIMER = WATER + "; O 2.8 0.2 0.1; H 1.85 0.1 0.15; H 3.1 -0.5 0.7"
AMINO = "N 0 0.02 0.14; H 0.05 0.80 -0.50; H 0 -0.83 -0.47"


def molecule(atoms=WATER, basis="6-31g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def excite(mean_field, method="TDA", states=3, **settings):
    mean_field.chkfile = None
    mean_field.run(conv_tol=1e-11)
    td = getattr(tdscf, method)(mean_field)
    for name, value in settings.items():
        setattr(td, name, value)
    return td.run(nstates=states, conv_tol=1e-6, max_cycle=200)


def _fewer_orbitals():
    mean_field = scf.RHF(molecule(basis="6-31+g")).run(conv_tol=1e-11, chkfile=None)
    for name in ("mo_coeff", "mo_occ", "mo_energy"):
        setattr(mean_field, name, getattr(mean_field, name)[..., :-2])
    return tdscf.TDA(mean_field).run(nstates=3)


def _dft():
    mean_field = dft.RKS(molecule(), xc="pbe0")
    mean_field.grids.level = 0
    return excite(mean_field, "TDDFT")


KINDS = {
    "tda": lambda: excite(scf.RHF(molecule(WATER_DIMER)), states=4),
    "tda triplet": lambda: excite(scf.RHF(molecule()), singlet=False),
    "tdhf": lambda: excite(scf.RHF(molecule()), "TDHF"),
    "tdhf triplet": lambda: excite(scf.RHF(molecule()), "TDHF", singlet=False),
    "tddft": _dft,
    "unrestricted tda": lambda: excite(scf.UHF(molecule(AMINO, spin=1))),
    "unrestricted tdhf": lambda: excite(scf.UHF(molecule(AMINO, spin=1)), "TDHF"),
    "frozen core": lambda: excite(scf.RHF(molecule()), frozen=1),
    "core window": lambda: excite(scf.RHF(molecule()), frozen=[1, 2, 3, 4]),
    "fewer orbitals": _fewer_orbitals,
    "pure d and f": lambda: excite(scf.RHF(molecule(basis={"O": "def2-tzvp", "H": "cc-pvdz"}))),
    "cartesian d and f": lambda: excite(scf.RHF(molecule(basis={"O": "def2-tzvp", "H": "sto-3g"}, cart=True))),
    "ecp": lambda: excite(scf.RHF(molecule("H 0.1 0 0; I 0 0.2 1.6", "lanl2dz", ecp={"I": "lanl2dz"}))),
}


@cache
def calculation(kind):
    """A finished PySCF object. It is shared: do not change it."""
    return KINDS[kind]()


def spin_densities(td):
    """D[state, spin, hole AO, electron AO] over PySCF's AOs, written out from the definition."""
    mean_field = td._scf
    unrestricted = np.ndim(mean_field.mo_coeff) == 3
    active = td.get_frozen_mask()
    states = []
    for x, y in td.xy:
        spins = []
        for spin in range(2):
            c, occupations, used, x_spin, y_spin = (
                (part[spin] if unrestricted and np.iterable(part) else part)
                for part in (mean_field.mo_coeff, mean_field.mo_occ, active, x, y)
            )
            occupied, virtual = c[:, (occupations > 0) & used], c[:, (occupations == 0) & used]
            density = occupied @ x_spin @ virtual.T + virtual @ (y_spin + 0 * x_spin).T @ occupied.T
            spins.append(-density if spin and not unrestricted and not td.singlet else density)
        states.append(spins)
    return np.array(states)


def random_frame(seed, atoms=WATER_DIMER, basis="sto-3g", states=3, response=False, shift=0.0, **fields):
    """A frame with true integrals but random orthonormal orbitals and amplitudes: quick, and seeded."""
    from gpuexc import from_arrays

    rng = np.random.default_rng(seed)
    mol = _cached_molecule(atoms, basis)
    positions = mol.atom_coords(unit="Angstrom") + rng.normal(0, 0.02, (mol.natm, 3))
    mol = mol.set_geom_(positions / 0.529177210903, unit="bohr", inplace=False)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    orbitals = vectors / np.sqrt(values) @ vectors.T @ np.linalg.qr(rng.normal(size=vectors.shape))[0]
    shape = (states, mol.nelectron // 2, mol.nao - mol.nelectron // 2)
    x, y = rng.normal(size=shape), 0.2 * response * rng.normal(size=shape)
    norms = np.sqrt((x**2 - y**2).sum(axis=(1, 2), keepdims=True))
    fields.setdefault("energies", np.sort(rng.uniform(3, 9, states)))
    symbols = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    return from_arrays(symbols, positions + shift, orbitals=orbitals, x=x / norms, y=y / norms, basis=mol, **fields)


_cached_molecule = cache(molecule)


def scrambled(frame, seed):
    """The same states, with random signs and with the orbitals of each block rotated among themselves."""
    rng = np.random.default_rng(seed)
    signs = rng.choice([-1.0, 1.0], frame.n_states)[:, None, None]
    channels = []
    for channel in frame.channels:
        turn = np.eye(channel.orbitals.shape[1])
        for run in (channel.blocks[0].holes, channel.blocks[0].electrons):
            turn[run, run] = np.linalg.qr(rng.normal(size=turn[run, run].shape))[0]
        blocks = [
            replace(b, amplitudes=signs * turn[b.holes, b.holes].T @ b.amplitudes @ turn[b.electrons, b.electrons])
            for b in channel.blocks
        ]
        channels.append(replace(channel, orbitals=channel.orbitals @ turn, blocks=blocks))
    return replace(frame, channels=channels)


def drifting_frames(count, seed=0, **options):
    """A trajectory along which a random frame's states slowly mix, each frame scrambled anew."""
    frame = random_frame(0, **options)
    block = frame.channels[0].blocks[0]
    shape = block.amplitudes.shape
    start = np.linalg.qr(block.amplitudes.reshape(shape[0], -1).T)[0].T
    generator = np.random.default_rng(1).normal(0, 0.03, (shape[0], shape[0]))
    frames = []
    for step in range(count):
        amplitudes = (expm(step * (generator - generator.T)) @ start).reshape(shape)
        channel = replace(frame.channels[0], blocks=[replace(block, amplitudes=amplitudes)])
        frames.append(scrambled(replace(frame, channels=[channel], energies=frame.energies + seed), (seed, step)))
    return frames
