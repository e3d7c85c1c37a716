"""Excitons and spectra against the analytic dimer and ring, and sum rules."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpuexc
from tests.aggregates.builders import COULOMB, DEBYE, as_matrix, csv_rows, scattered, wrapped, write_chg, write_xyz

ROD = np.array([[0.55, 0, 0], [-0.55, 0, 0]])
MU = 1.1 * 0.5 * DEBYE


def rods(tmp_path, sites, **options):
    path = write_xyz(tmp_path / "rods.xyz", sites, elements=["C", "O"])
    charges = write_chg(tmp_path / "rod.chg", [0.5, -0.5], ["C", "O"], ROD)
    return gpuexc.couple(path, charges=charges, method="dipole", **options)


def turned(degrees, points=ROD):
    return Rotation.from_euler("z", degrees, degrees=True).apply(points)


@pytest.mark.parametrize("twist", [40, -40])
def test_a_twisted_dimer(tmp_path, backend, twist):
    """A right-handed twist gives R = +-(pi nu / 2) R_12 . (mu_1 x mu_2), with plus at the lower energy."""
    found = gpuexc.frenkel(rods(tmp_path, [ROD, turned(twist) + [0, 0, 6]]), site_energies=20000, backend=backend)
    cos, sin = np.cos(np.radians(twist)), np.sin(np.radians(twist))
    energies = 20000 + np.array([-1, 1]) * COULOMB * 0.55**2 * cos / 6**3
    strengths = MU**2 * np.array([1 - cos, 1 + cos])
    rotation = np.array([1, -1]) * np.pi * energies / 2 * 6e-8 * (MU * 1e-18) ** 2 * sin / 1e-40
    assert found["energy"].values[0] == pytest.approx(energies)
    assert found["f"].values[0] == pytest.approx(4.70175e-7 * energies * strengths, rel=1e-4)
    assert found["rotational_strength"].values[0] == pytest.approx(rotation)
    assert found["pr"].values[0] == pytest.approx([2, 2])
    # The textbook integrals: f = 4.319e-9 * int eps, and R = 22.97 * int (delta eps / nu) for a lone band.
    grid = found["wavenumber"].values
    assert 4.319e-9 * 2 * np.trapezoid(found["absorption"], grid) == pytest.approx(found["f"].values.sum(), rel=1e-3)
    narrow = gpuexc.frenkel(rods(tmp_path, [ROD, turned(twist) + [0, 0, 6]]), site_energies=20000, fwhm=20)
    low = narrow.sel(wavenumber=slice(0, 20000))
    area = 2 * np.trapezoid(low["cd"] / low["wavenumber"], low["wavenumber"])
    assert 22.97 * area == pytest.approx(rotation[0], rel=1e-3)


def test_a_ring_has_a_cosine_band_and_one_bright_pair(tmp_path):
    ring = [turned(40 * n, ROD + [0, 12, 0]) for n in range(9)]
    couplings = rods(tmp_path, ring, threshold=50, site_energies="800 nm")
    assert couplings.sizes["pair"] == 9
    found = gpuexc.frenkel(couplings)
    band = 12500 + 2 * couplings["coupling"].values[0, 0] * np.cos(2 * np.pi * np.arange(9) / 9)
    assert found["energy"].values[0] == pytest.approx(np.sort(band))
    assert found["mu"].values[0] ** 2 == pytest.approx(np.array([0, 4.5, 4.5, 0, 0, 0, 0, 0, 0]) * MU**2, abs=1e-6)
    assert found["pr"].values[0, 0] == pytest.approx(9)


@pytest.fixture
def trajectory(tmp_path, chg):
    path = write_xyz(tmp_path / "md.xyz", *(scattered(seed, 27) for seed in range(3)))
    energies = np.random.default_rng(0).normal(15000, 150, (3, 27))
    return gpuexc.couple(path, charges=chg, site_energies=energies, output=tmp_path / "couplings.h5")


def test_sum_rules_eigenvectors_and_the_mean_over_frames(trajectory, backend):
    found = gpuexc.frenkel(trajectory, coefficients=True, backend=backend)
    np.testing.assert_allclose(
        (found["mu"] ** 2).sum("exciton"), (trajectory["transition_dipole"] ** 2).sum(["site", "xyz"])
    )
    np.testing.assert_allclose((found["rotational_strength"] / found["energy"]).sum("exciton"), 0, atol=1e-12)
    vectors, matrix = found["coefficients"].values[2], as_matrix(trajectory, 2) + np.diag(trajectory["site_energy"][2])
    np.testing.assert_allclose(vectors @ matrix @ vectors.T, np.diag(found["energy"][2]), atol=1e-8)
    singles = [gpuexc.frenkel(trajectory, frame=n)["cd"].reindex_like(found["cd"], fill_value=0) for n in range(3)]
    np.testing.assert_allclose(sum(singles) / 3, found["cd"], atol=1e-7)


@pytest.mark.parametrize("fwhm", [30, 400])
def test_spectra_from_sparse_products_equal_those_from_diagonalising(trajectory, fwhm):
    exact, sparse = (gpuexc.frenkel(trajectory, fwhm=fwhm, diagonalise=way) for way in (True, False))
    assert "energy" not in sparse
    for name in ("absorption", "cd"):
        np.testing.assert_allclose(
            sparse[name].reindex_like(exact[name]), exact[name], atol=1e-7 * float(exact[name].max())
        )


def test_a_cluster_cut_by_the_box_keeps_its_cd_and_a_crystal_has_none(tmp_path, chg):
    sites, box = scattered(0, 8), np.diag([40.0, 40, 40])
    whole, cut = (
        gpuexc.frenkel(gpuexc.couple(write_xyz(tmp_path / "a.xyz", xyz, box=cell), charges=chg), site_energies="2eV")
        for xyz, cell in ((sites, None), (wrapped(sites - 4, box), box))
    )
    np.testing.assert_allclose(cut["rotational_strength"], whole["rotational_strength"], atol=1e-5)
    crystal = gpuexc.couple(write_xyz(tmp_path / "a.xyz", scattered(0, 27), box=np.eye(3) * 24), charges=chg)
    with pytest.warns(gpuexc.GpuexcWarning, match="circular dichroism"):
        found = gpuexc.frenkel(crystal, site_energies="2eV")
    assert found["cd"].isnull().all()
    assert found["absorption"].max() > 0


def test_the_command_writes_every_file(cli, trajectory, tmp_path):
    files = {
        option: tmp_path / name for option, name in (("-o", "e.h5"), ("--spectra", "s.csv"), ("--hamiltonian", "h"))
    }
    code, out, err = cli(
        "frenkel", tmp_path / "couplings.h5", "--csv", "-", *(w for pair in files.items() for w in pair)
    )
    assert code == 0, err
    expected = gpuexc.frenkel(trajectory)
    assert gpuexc.open_results(files["-o"]).equals(expected)
    assert [float(row["energy"]) for row in csv_rows(out)] == pytest.approx(expected["energy"].values.ravel())
    assert [float(row["cd"]) for row in csv_rows(files["--spectra"].read_text())] == pytest.approx(
        expected["cd"].values
    )
    mean = np.mean([as_matrix(trajectory, n) + np.diag(trajectory["site_energy"][n]) for n in range(3)], axis=0)
    np.testing.assert_allclose(np.loadtxt(files["--hamiltonian"]), mean, atol=1e-7)


def test_couplings_with_sites_taken_out_are_refused(trajectory):
    with pytest.raises(gpuexc.InputError, match="all their sites"):
        gpuexc.frenkel(trajectory.isel(site=slice(5)))


def test_bad_requests(refused, tmp_path, chg):
    path = tmp_path / "c.h5"
    gpuexc.couple(write_xyz(tmp_path / "a.xyz", scattered(0, 3)), charges=chg, output=path)
    assert "--site-energies" in refused("frenkel", path)
    assert "name the unit" in refused("frenkel", path, "--site-energies", "2.1")
    assert "neither a file nor an energy" in refused("frenkel", path, "--site-energies", "absent.txt")
    assert "too narrow" in refused("frenkel", path, "--site-energies", "2eV", "--fwhm", "1e-6")
    assert "no frame 1" in refused("frenkel", path, "--site-energies", "2eV", "--frame", 1)
    assert "also an input" in refused("frenkel", path, "--site-energies", "2eV", "-o", path)
    assert "not a results file" in refused("frenkel", chg)
