"""PySCF's CASSCF, CASCI, FCI and ADC, gpu4pyscf's objects, and checkpoint files."""

import json
from copy import copy
from functools import cache

import h5py
import numpy as np
import pytest
from pyscf import adc, fci, mcscf, scf

import gpuexc
from gpuexc import InputError, integrals
from tests.readers.checks import analysed
from tests.readers.samples.pyscf_checkpoint import SAMPLES
from tests.readers.test_contract import assert_identical
from tests.support.calculations import AMINO, WATER, calculation, molecule


@cache
def reference(atoms=WATER, spin=0, kind=scf.RHF):
    return kind(molecule(atoms, "sto-3g", spin=spin)).run(conv_tol=1e-11, chkfile=None)


def casci(mean_field, size, electrons, roots):
    mc = mcscf.CASCI(mean_field, size, electrons)
    mc.canonicalization, mc.fcisolver.nroots = False, roots
    return mc.run()


def results_of(frame, **options):
    return gpuexc.analyze(frame, "atoms", **options).isel(frame=0)


def electrons_of(frame):
    densities = np.concatenate([frame.state_densities.ground[None], frame.state_densities.excited])
    return np.einsum("nsij,ij->ns", densities, integrals.overlap(frame))


def assert_leaves_the_first_atom(results):
    """Water's and NH2's lowest states start from a lone pair; in a minimal basis, water's go to the hydrogens."""
    matrix = results["omega_fragments"].values[0] / results["omega"].values[0]
    assert matrix[0].sum() > 0.9 > 0.6 > matrix[:, 0].sum()


def test_two_electrons_in_two_orbitals_have_the_analytic_omega():
    # For c0 |HH> + c2 |LL> and the open-shell states, D[H, L] = c0 and D[L, H] = +-c2, so Omega = 1.
    mc = casci(reference("H 0 0 0; H 0 0 1.5"), 2, 2, 3)
    frame = gpuexc.from_pyscf(mc)
    assert frame.labels == ("T1", "S1")
    expected = np.abs([[0, mc.ci[0][0, 0]], [mc.ci[0][1, 1], 0]])
    np.testing.assert_allclose(np.abs(frame.channels[0].blocks[0].amplitudes), [expected] * 2, atol=1e-10)


def test_casci_dipoles_and_densities_are_pyscfs():
    mc = casci(reference(), 4, 4, 4)
    frame = gpuexc.from_pyscf(mc)
    active = mc.mo_coeff[:, 3:7]
    r = active.T @ mc.mol.intor("int1e_r") @ active
    dipoles = np.array([np.einsum("xij,ij", r, mc.fcisolver.trans_rdm1(mc.ci[0], ci, 4, 4)) for ci in mc.ci[1:]])
    results = results_of(frame)
    np.testing.assert_allclose(
        results["f"], 2 / 3 * (mc.e_tot[1:] - mc.e_tot[0]) * (dipoles**2).sum(axis=1), atol=1e-10
    )
    assert results["f"].max() > 1e-3
    np.testing.assert_allclose(frame.state_densities.excited[1, 0], mc.make_rdm1(ci=mc.ci[2]), atol=1e-10)
    assert_leaves_the_first_atom(results)


def test_a_triplet_gives_the_same_with_any_ms():
    mixed = mcscf.CASCI(reference(), 4, 4)
    solvers = [fci.direct_spin1.FCI(mixed.mol), fci.direct_spin1.FCI(mixed.mol)]
    solvers[1].spin, mixed.canonicalization = 2, False
    mcscf.state_average_mix_(mixed, solvers, [0.5, 0.5]).run()
    have, want = (results_of(gpuexc.from_pyscf(mc)) for mc in (mixed, casci(reference(), 4, 4, 2)))
    assert have["label"].values.tolist() == ["T1"]
    np.testing.assert_allclose(have["omega_fragments"], want["omega_fragments"], atol=1e-7)


def test_transitions_from_an_excited_state_are_the_reverse_of_those_to_it():
    mc = casci(reference(), 4, 4, 7)
    singlets = (np.flatnonzero(gpuexc.from_pyscf(mc).multiplicities == 1)[:2] + 1).tolist()
    there, back = (
        results_of(gpuexc.from_pyscf(mc, from_state=start), from_state=start)["omega_fragments"].sel(state=end).values
        for start, end in (singlets, singlets[::-1])
    )
    assert np.abs(there - there.T).max() > 0.01
    np.testing.assert_allclose(there, back.T, atol=1e-10)


def test_an_open_shell_keeps_its_spins_apart():
    frame = gpuexc.from_pyscf(casci(reference(AMINO, 1), 4, 5, 2))
    assert (frame.reference_multiplicity, frame.labels) == (2, ("D1",))
    np.testing.assert_allclose(electrons_of(frame), [[5, 4]] * 2, atol=1e-10)
    beta = (frame.channels[1].blocks[0].amplitudes ** 2).sum()
    assert beta > 0.9  # a beta electron moves into the half-filled orbital


def test_fci_is_casci_over_all_orbitals():
    mean_field = reference("Li 0 0 0; H 0 0 1.6")
    solver = fci.FCI(mean_field).run(nroots=3)
    with pytest.raises(InputError, match="orbitals=mf.mo_coeff"):
        gpuexc.from_pyscf(solver)
    have = results_of(gpuexc.from_pyscf(solver, orbitals=mean_field.mo_coeff))
    want = results_of(gpuexc.from_pyscf(casci(mean_field, 6, 4, 3)))
    np.testing.assert_allclose(have["omega_fragments"], want["omega_fragments"], atol=1e-6)


def test_casscf_and_its_checkpoint(tmp_path):
    mc = mcscf.CASSCF(reference(), 2, 2).state_average_([0.5, 0.5])
    mc.run(chkfile=str(tmp_path / "job.chk"), chk_ci=True)
    want, (have, warnings) = results_of(gpuexc.from_pyscf(mc)), analysed(tmp_path)
    assert want["energy"][0] == pytest.approx(27.211386 * (mc.e_states[1] - mc.e_states[0]), abs=1e-5)
    assert "the states have none" in warnings
    np.testing.assert_allclose(have["omega_fragments"], want["omega_fragments"], atol=1e-6)


@pytest.mark.parametrize(("kind", "frozen"), [(scf.RHF, 1), (scf.UHF, None)])
def test_adc_gives_pyscfs_oscillator_strengths(kind, frozen):
    solver = adc.ADC(reference(kind=kind), frozen=frozen)
    solver.method_type = "ee"
    _, vectors, strengths, _ = solver.kernel(nroots=3)
    before, frame = vectors.copy(), gpuexc.from_pyscf(solver)
    results = results_of(frame)
    np.testing.assert_array_equal(vectors, before)
    np.testing.assert_allclose(results["f"], strengths, atol=1e-8)
    np.testing.assert_allclose(electrons_of(frame).sum(axis=1), 10, atol=1e-6)
    assert max(strengths) > 1e-3
    assert frame.labels[0] == ("S1" if kind is scf.RHF else "T1")
    assert_leaves_the_first_atom(results)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mcscf.CASCI(reference(), 2, 2), "kernel"),
        (lambda: casci(reference(), 2, 2, 1), "only one state"),
        (lambda: adc.ADC(reference()), "IP-ADC changes the number of electrons"),
        (lambda: reference(), "not an excited-state calculation"),
    ],
)
def test_objects_without_excited_states_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        gpuexc.from_pyscf(make())


class OnDevice:
    """Like a CuPy array, it reaches the host only through get()."""

    def __init__(self, array):
        self._array = np.array(array)
        self.shape, self.size, self.ndim = self._array.shape, self._array.size, self._array.ndim

    def get(self):
        return self._array.copy()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")


@pytest.mark.parametrize("kind", ["tdhf", "unrestricted tda"])
def test_gpu4pyscf_objects(kind):
    def moved(value):
        return type(value)(map(moved, value)) if isinstance(value, list | tuple) else OnDevice(value)

    td = calculation(kind)
    mock = copy(td)
    mock._scf, mock.get_frozen_mask = copy(td._scf), lambda: OnDevice(td.get_frozen_mask())
    mock.xy, mock.e, mock.converged = moved(td.xy), OnDevice(td.e), OnDevice(td.converged)
    mock._scf.mo_coeff, mock._scf.mo_occ = moved(td._scf.mo_coeff), OnDevice(td._scf.mo_occ)
    assert_identical(gpuexc.from_pyscf(mock), gpuexc.from_pyscf(td))


def test_text_in_a_checkpoint_is_never_run(tmp_path):
    (path,) = SAMPLES["unrestricted TDA"](tmp_path).files
    with h5py.File(path, "r+") as file:
        stored = json.loads(file["mol"][()]) | {"atom": f"open({str(tmp_path / 'ran')!r}, 'w')"}
        del file["mol"]
        file["mol"] = json.dumps(stored)
    assert gpuexc.read(path).n_atoms == 3
    assert not (tmp_path / "ran").exists()


def test_a_heap_that_would_hang_libhdf5_is_refused(tmp_path):
    (path,) = SAMPLES["unrestricted TDA"](tmp_path).files
    data = bytearray(path.read_bytes())
    first_entry = data.index(b"GCOL") + 16
    data[first_entry : first_entry + 16] = bytes(16)
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        gpuexc.read(path)


def test_a_ground_state_checkpoint_is_an_error_only_among_numbered_steps(tmp_path):
    (path,) = SAMPLES["unrestricted TDA"](tmp_path).files
    ground = tmp_path / "guess.chk"
    ground.write_bytes(path.rename(tmp_path / "step1.chk").read_bytes())
    with h5py.File(ground, "r+") as file:
        del file["tddft"]
    assert gpuexc.read(tmp_path).n_states == 3
    ground.rename(tmp_path / "step2.chk")
    with pytest.raises(InputError, match=r"step2.chk: it holds only a ground state"):
        gpuexc.analyze(tmp_path)
