"""State and difference densities, transcribed literally from the papers, and frames that carry them."""

from dataclasses import replace
from functools import cache

import numpy as np
from pyscf import dft, mcscf, scf
from scipy.linalg import sqrtm

import gpuexc
from gpuexc.model.frame import StateDensities
from tests.support.calculations import molecule, spin_densities
from tests.support.reference import ANGSTROM, EV, ao_atoms


def unrelaxed_densities(td):
    """Ground [spin, ao, ao] and excited [state, spin, ao, ao] densities over PySCF's AOs."""
    s, ground = td.mol.intor("int1e_ovlp"), np.asarray(td._scf.make_rdm1())
    ground = ground if ground.ndim == 3 else np.array([ground, ground]) / 2
    excited = []
    for spins in spin_densities(td):
        state = []
        for d, p in zip(spins, ground, strict=True):
            x, y = p @ s @ d, (d @ s @ p).T  # both [occupied, virtual]
            state.append(p + x.T @ s @ x + y.T @ s @ y - x @ s @ x.T - y @ s @ y.T)
        excited.append(state)
    return ground, np.array(excited)


def attachment_detachment(s, delta):
    """Plasser, Wormit and Dreuw 2014, Eqs. 68 to 73: eigenvalues, and the two positive AO densities."""
    root = sqrtm(s).real
    kappa, w = np.linalg.eigh(root @ delta @ root)
    w = np.linalg.solve(root, w)
    return kappa, w * np.maximum(kappa, 0) @ w.T, w * np.maximum(-kappa, 0) @ w.T


def population(mol, density, partition):
    s = mol.intor("int1e_ovlp")
    if partition != "lowdin":
        return np.bincount(ao_atoms(mol), np.diag(density @ s))  # Eq. 25
    norms = np.sqrt(np.outer(np.diag(s), np.diag(s)))
    root = sqrtm(s / norms).real
    return np.bincount(ao_atoms(mol), np.diag(root @ (density * norms) @ root))


def analyse_densities(mol, ground, excited, partition="mulliken"):
    """The group `densities` for one state, from AO densities [spin, ao, ao]."""
    s, r, rr = mol.intor("int1e_ovlp"), mol.intor("int1e_r"), mol.intor("int1e_rr")[::4]
    n, n_ground = (np.sort(np.linalg.eigvals(p.sum(axis=0) @ s).real)[::-1] for p in (excited, ground))
    kappas, attached, detached = zip(*(attachment_detachment(s, d) for d in excited - ground), strict=True)
    expected = {
        "p": np.maximum(kappas, 0).sum(),
        "no_occupations": n,
        "n_u": np.minimum(n, 2 - n).sum(),  # Eq. 31
        "n_u_nl": (n**2 * (2 - n) ** 2).sum(),  # Eq. 32
        "n_u_ground": np.minimum(n_ground, 2 - n_ground).sum(),
        "n_u_nl_ground": (n_ground**2 * (2 - n_ground) ** 2).sum(),
        "state_population": population(mol, excited.sum(axis=0), partition),
        "ground_population": population(mol, ground.sum(axis=0), partition),
    }
    for name, sign, density in (("attachment", 1, sum(attached)), ("detachment", -1, sum(detached))):
        weights = np.maximum(sign * np.array(kappas), 0)
        centre, square = ((density * m).sum(axis=(1, 2)) / weights.sum() for m in (r, rr))
        expected |= {
            f"pr_{name[0]}": sum(w.sum() / weights.sum() * w.sum() ** 2 / (w**2).sum() for w in weights),  # Eq. 75
            f"{name}_population": population(mol, density, partition),
            f"{name}_centroid": centre * ANGSTROM,
            f"sigma_{name[0]}_xyz": np.sqrt(square - centre**2) * ANGSTROM,
            f"sigma_{name[0]}": np.sqrt((square - centre**2).sum()) * ANGSTROM,
        }
    return expected | {"d_da": np.linalg.norm(expected["attachment_centroid"] - expected["detachment_centroid"])}


def phi_s(mol, grid, one, other):
    """Etienne et al., Eq. 8, for two AO densities, with PySCF's own evaluation."""
    aos = dft.numint.eval_ao(mol, grid.points + mol.atom_coords().mean(axis=0))
    first, second = (np.maximum(dft.numint.eval_rho(mol, aos, density), 0) for density in (one, other))
    return np.sqrt(first * second) @ grid.weights / ((first + second) @ grid.weights / 2)


@cache
def correlated_water():
    """The Mole, a frame of two CASCI states with all densities, and those densities [state, spin, ao, ao]."""
    mol = molecule()
    casci = mcscf.CASCI(scf.RHF(mol).run(chkfile=None), 6, 6).fix_spin_(ss=0)
    casci.fcisolver.nroots = 3
    casci.run()
    transitions = [casci.fcisolver.trans_rdm1s(casci.ci[0], ci, 6, 6)[0].T for ci in casci.ci[1:]]
    frame = gpuexc.from_arrays(
        "OHH",
        mol.atom_coords() * ANGSTROM,
        basis=mol,
        energies=(casci.e_tot[1:] - casci.e_tot[0]) * EV,
        orbitals=casci.mo_coeff[:, casci.ncore : casci.ncore + 6],
        densities=np.array(transitions),
    )
    states = np.array([[casci.make_rdm1(ci=ci)] for ci in casci.ci])
    return mol, with_densities(frame, "correlated", states[0], [0, 1], states[1:]), states


def with_densities(frame, kind, ground, states, excited):
    return replace(frame, state_densities=StateDensities(kind, ground, np.array(states), np.asarray(excited)))
