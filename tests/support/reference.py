"""The papers' equations, transcribed literally and slowly. Nothing here calls gpuexc."""

from itertools import product

import numpy as np
from scipy.linalg import sqrtm

ANGSTROM, EV, DEBYE = 0.529177210903, 27.211386245988, 2.541746473


def ao_atoms(mol):
    return np.array([label[0] for label in mol.ao_labels(fmt=False)])


def omega_by_ao(d, s, partition):
    if partition == "mayer":  # 2012, Eq. 14
        return (d @ s) * (s @ d)
    if partition == "mulliken":  # 2014, Eq. 51
        return ((d @ s) * (s @ d) + d * (s @ d @ s)) / 2
    norms = np.sqrt(np.diag(s))
    root = sqrtm(s / np.outer(norms, norms)).real
    return (root @ (d * np.outer(norms, norms)) @ root) ** 2


def omega_descriptors(matrix):
    """Plasser and Lischka 2012, Eqs. 16 to 26."""
    n, total = range(len(matrix)), matrix.sum()
    pr_hole = total**2 / sum(sum(matrix[a, b] for b in n) ** 2 for a in n)
    pr_electron = total**2 / sum(sum(matrix[a, b] for a in n) ** 2 for b in n)
    pos_hole = sum((a + 1) * matrix[a, b] for a in n for b in n) / total
    pos_electron = sum((b + 1) * matrix[a, b] for a in n for b in n) / total
    pr = (pr_hole + pr_electron) / 2
    return {
        "ct": sum(matrix[a, b] for a in n for b in n if a != b) / total,
        "ct_net": pos_electron - pos_hole,
        "pr": pr,
        "pr_hole": pr_hole,
        "pr_electron": pr_electron,
        "pr_diag": sum(matrix[a, a] for a in n) ** 2 / sum(matrix[a, a] ** 2 for a in n),
        "pos": (pos_hole + pos_electron) / 2,
        "pos_hole": pos_hole,
        "pos_electron": pos_electron,
        "coh": total**2 / (matrix**2).sum() / pr,
        "omega_fragments": matrix,
        "hole_population": matrix.sum(axis=1),
        "electron_population": matrix.sum(axis=0),
        "net_transfer": (matrix - matrix.T) / total,
    }


def analyse_state(mol, spins, energy, fragments, partition="mulliken", closed_shell=True):
    """Every default quantity of one state, from D[spin, hole AO, electron AO] and its energy in hartree.

    `fragments` lists atoms from 1. Signed quantities carry the sign of `spins`.
    """
    s, r, atoms = mol.intor("int1e_ovlp"), mol.intor("int1e_r"), ao_atoms(mol)
    rr = mol.intor("int1e_rr").reshape(3, 3, *s.shape)
    omega = sum(np.trace(d.T @ s @ d @ s) for d in spins)  # 2014, Eq. 47

    by_ao = sum(omega_by_ao(d, s, partition) for d in spins)
    matrix = np.zeros((len(fragments), len(fragments)))
    for (a, on_a), (b, on_b) in product(enumerate(fragments), repeat=2):
        matrix[a, b] = by_ao[np.ix_(np.isin(atoms + 1, on_a), np.isin(atoms + 1, on_b))].sum()

    root = sqrtm(s).real
    weights = [np.linalg.svd(root @ d @ root, compute_uv=False) ** 2 for d in spins]  # 2014, Eq. 53
    scaled = [(w.sum() / omega, w[w > 1e-300] * omega / w.sum()) for w in weights if w.sum() > 0]
    entropy = sum(-share * (w * np.log2(w)).sum() for share, w in scaled)

    def expect(p, q):  # Baeppler et al., Eq. 33
        return sum(np.trace(d.T @ p @ d @ q) for d in spins) / omega

    hole, electron = (
        np.array([expect(*pair) for pair in pairs]) for pairs in ([(x, s) for x in r], [(s, x) for x in r])
    )
    hole2 = np.array([expect(rr[k, k], s) for k in range(3)])
    electron2 = np.array([expect(s, rr[k, k]) for k in range(3)])
    mixed = np.array([expect(x, x) for x in r])
    sigma_h, sigma_e = np.sqrt((hole2 - hole**2).sum()), np.sqrt((electron2 - electron**2).sum())
    covariance = (mixed - hole * electron).sum()

    summed = spins[0] + spins[1]
    dipole = np.array([(summed * x).sum() for x in r])
    return omega_descriptors(matrix) | {
        "omega": omega,
        "energy": energy * EV,
        "f": 2 / 3 * energy * dipole @ dipole,
        "mu": np.linalg.norm(dipole) * DEBYE,
        "transition_dipole": dipole * DEBYE,
        "transition_charges": np.array(
            [np.diag(summed @ s)[atoms == a].sum() for a in range(mol.natm)]
        ),  # Kistler, Eq. 10
        "nto_weights": weights[0] + weights[1] if closed_shell else np.sort(np.concatenate(weights))[::-1],
        "pr_nto": sum(share * w.sum() ** 2 / (w**2).sum() for share, w in scaled),
        "s_he": entropy,
        "z_he": 2**entropy,
        "d_exc": np.sqrt((hole2 - 2 * mixed + electron2).sum()) * ANGSTROM,  # Baeppler et al., Eq. 28
        "d_exc_xyz": np.sqrt(hole2 - 2 * mixed + electron2) * ANGSTROM,
        "d_he": np.linalg.norm(electron - hole) * ANGSTROM,
        "sigma_h": sigma_h * ANGSTROM,
        "sigma_e": sigma_e * ANGSTROM,
        "sigma_h_xyz": np.sqrt(hole2 - hole**2) * ANGSTROM,
        "sigma_e_xyz": np.sqrt(electron2 - electron**2) * ANGSTROM,
        "cov_eh": covariance * ANGSTROM**2,
        "r_eh": covariance / (sigma_h * sigma_e),
        "hole_centroid": hole * ANGSTROM,
        "electron_centroid": electron * ANGSTROM,
    }


def assert_state_matches(row, expected, tolerance=1e-9):
    """Compare one frame and state of a dataset with `analyse_state`, up to the state's one sign."""
    # Symmetry can leave a state a dipole and no charges, or the reverse.
    sign = (
        np.sign(sum(row[name].values @ expected[name] for name in ("transition_charges", "transition_dipole"))) or 1.0
    )
    for name, want in expected.items():
        have = row[name].values
        if name == "nto_weights":  # the reference also lists the zeros
            have = np.pad(have, (0, len(want) - len(have)))
        if name in ("transition_charges", "transition_dipole"):
            want = sign * want
        np.testing.assert_allclose(have, want, rtol=0, atol=tolerance, err_msg=name)
