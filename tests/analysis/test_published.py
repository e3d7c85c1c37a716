"""Against the papers' tables and other programs' printed values."""

import re

import numpy as np
import pytest

import gpuexc
from tests.support.shared import corpus, theodore_table

THEODORE_NAMES = {"Om": "omega", "POS": "pos", "PR": "pr", "CT": "ct", "COH": "coh", "CTnt": "ct_net"}

# Orbitals i, i', f, f'. Each state is its excitations {(hole, electron): sign} from Eqs. 1 to 8 of
# Plasser and Lischka 2012, then Omega, CT, PR, POS and PR_NTO from Tables 1 and 2, and CT_net.
DIMER_STATES = {
    "1*2": ({(0, 0): 1}, [[1, 0], [0, 0]], 0, 1, 1, 1, 0),
    "12*": ({(1, 1): 1}, [[0, 0], [0, 1]], 0, 1, 2, 1, 0),
    "1-2+": ({(1, 0): 1}, [[0, 0], [1, 0]], 1, 1, 1.5, 1, -1),
    "1+2-": ({(0, 1): 1}, [[0, 1], [0, 0]], 1, 1, 1.5, 1, 1),
    "sigma": ({(0, 0): 1, (1, 1): -1}, [[0.5, 0], [0, 0.5]], 0, 2, 1.5, 2, 0),
    "gamma": ({(0, 0): 1, (1, 1): 1}, [[0.5, 0], [0, 0.5]], 0, 2, 1.5, 2, 0),
    "delta": ({(1, 0): 1, (0, 1): 1}, [[0, 0.5], [0.5, 0]], 1, 2, 1.5, 2, 0),
    "rho": ({(1, 0): 1, (0, 1): -1}, [[0, 0.5], [0.5, 0]], 1, 2, 1.5, 2, 0),
}


@pytest.mark.parametrize("partition", ["mulliken", "lowdin", "mayer"])
@pytest.mark.parametrize("name", DIMER_STATES)
def test_ideal_dimer(name, partition, backend):
    excitations, matrix, ct, pr, pos, pr_nto, ct_net = DIMER_STATES[name]
    x = np.zeros((1, 2, 2))
    for pair, sign in excitations.items():
        x[0][pair] = sign / np.sqrt(len(excitations))
    distance = 4.0
    # Point-like orbitals: Baeppler et al., Eq. 43.
    along_x = np.array([np.diag([0, 1, 0, 1]) * distance / 0.529177210903, np.zeros((4, 4)), np.zeros((4, 4))])
    frame = gpuexc.from_arrays(
        ["He", "He"],
        [[0, 0, 0], [distance, 0, 0]],
        orbitals=np.eye(4),
        x=x,
        overlap=np.eye(4),
        ao_atoms=[1, 2, 1, 2],
        dipole_integrals=along_x,
        second_moments=along_x**2,
    )
    row = gpuexc.analyze(frame, partition=partition, backend=backend).isel(frame=0, state=0)
    np.testing.assert_allclose(row["omega_fragments"], matrix, atol=1e-14)
    found = [row[column] for column in ("ct", "pr", "pos", "pr_nto", "ct_net", "coh")]
    np.testing.assert_allclose(found, [ct, pr, pos, pr_nto, ct_net, 1], atol=1e-13)
    assert row["d_exc"] ** 2 == pytest.approx(ct * distance**2, abs=1e-12)  # Tables I and II
    assert np.isnan(row["pr_diag"]) == bool(ct)


@pytest.mark.parametrize(
    ("partition", "table"), [("mulliken", "tden_summ_fchk.txt"), ("lowdin", "tden_summ_1fchk-Om2.txt")]
)
def test_naphthalene_matches_theodore(partition, table, backend):
    folder = corpus("qchem-naphthalene-adc1")
    results = gpuexc.analyze(folder, "1-6;7-12;13-18", partition, backend=backend).isel(frame=0)
    printed = theodore_table(folder / "reference" / table)
    for theirs, ours in (THEODORE_NAMES | {"PRNTO": "pr_nto", "Z_HE": "z_he", "dE(eV)": "energy"}).items():
        np.testing.assert_allclose(results[ours], printed[theirs], rtol=0, atol=2e-5, err_msg=ours)
    np.testing.assert_allclose(results["f"], [f or 0 for f in printed["f"]], rtol=0, atol=2e-5)
    assert list(results["label"]) == ["T1", "T2", "S1", "S2"]


def test_naphthalene_matches_libwfa(backend):
    folder = corpus("qchem-naphthalene-adc1")
    results = gpuexc.analyze(folder, backend=backend).isel(frame=0)
    blocks = (folder / "qchem.out").read_text().split("Transition density matrix analysis")[1:]
    lines = {
        "omega": "Sum of SVs (Omega):",
        "pr_nto": "Participation ratio (PR_NTO):",
        "s_he": "Entanglement entropy (S_HE):",
        "sigma_h": "Hole size [Ang]:",
        "sigma_e": "Electron size [Ang]:",
        "d_exc": "RMS electron-hole separation [Ang]:",
        "cov_eh": "Covariance(r_h, r_e) [Ang^2]:",
        "r_eh": "Correlation coefficient:",
    }
    for name, line in lines.items():
        printed = [float(re.search(re.escape(line) + r"\s+(\S+)", block)[1]) for block in blocks]
        np.testing.assert_allclose(results[name], printed, rtol=0, atol=2e-5, err_msg=name)


def test_orca_cation_matches_theodore(backend):
    folder = corpus("orca-formaldehyde-dimer-cation")
    results = gpuexc.analyze(folder, "[[1,3,5,7],[2,4,6,8]]", "lowdin", backend=backend).isel(frame=0)
    printed = theodore_table(folder / "reference" / "orca_summ.txt")
    for theirs, ours in THEODORE_NAMES.items():
        np.testing.assert_allclose(results[ours], printed[theirs], rtol=0, atol=2e-6, err_msg=ours)
