"""coupling_matrix against the equations as written."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpuexc
from tests.aggregates.builders import CHARGES, COULOMB, plain_couplings, scattered


@pytest.mark.parametrize(("sites", "atoms"), [(2, 1), (7, 5), (30, 48), (3, 600)])
def test_the_kernel_equals_plain_numpy(backend, sites, atoms):
    rng = np.random.default_rng(atoms)
    positions = scattered(1, sites, rng.uniform(-3, 3, (atoms, 3)), spacing=12)
    charges = rng.normal(0, 0.05, (sites, atoms))
    found = gpuexc.coupling_matrix(charges, positions, backend=backend)
    np.testing.assert_allclose(found, plain_couplings(charges, positions), rtol=0, atol=1e-8)
    assert (found == found.T).all()


def test_frames_charges_by_frame_and_padding(backend):
    positions = np.array([scattered(seed, 4) for seed in range(6)]).reshape(2, 3, 4, 6, 3)
    charges = np.random.default_rng(0).normal(0, 0.1, (2, 3, 4, 6))
    charges[..., 1:3, 4:], positions[..., 1, 4:, :], positions[..., 2, 4:, :] = 0, np.nan, 0
    found = gpuexc.coupling_matrix(charges, positions, backend=backend)
    for index in np.ndindex(2, 3):
        q, r = ([site[:size] for site, size in zip(a[index], (6, 4, 4, 6), strict=True)] for a in (charges, positions))
        np.testing.assert_allclose(found[index], plain_couplings(q, r), atol=1e-8)


@pytest.mark.parametrize(("shift", "factor"), [((0, 0, 10), 1), ((10, 0, 0), -2), ((10 / 3**0.5,) * 3, 0)])
def test_point_dipoles_side_by_side_in_line_and_at_the_magic_angle(backend, shift, factor):
    one = np.array([[0.5, 0, 0], [-0.5, 0, 0]])
    found = gpuexc.coupling_matrix([0.3, -0.3], [one, one + shift], method="dipole", epsilon=2, backend=backend)
    assert found[0, 1] == pytest.approx(factor * COULOMB * 0.3**2 / 10**3 / 2, abs=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_moving_the_whole_changes_nothing_and_a_sign_flips_one_row(seed):
    positions, signs = scattered(seed, 9), np.where(np.arange(9) == seed, -1, 1)
    moved = positions @ Rotation.random(rng=seed).as_matrix() + 3000
    expected = gpuexc.coupling_matrix(CHARGES, positions) * np.outer(signs, signs)
    np.testing.assert_allclose(gpuexc.coupling_matrix(signs[:, None] * CHARGES, moved), expected, atol=1e-7)


def test_single_precision_does_not_suffer_from_a_far_origin(backend):
    positions = scattered(0, 8) + 1e5
    found = gpuexc.coupling_matrix(CHARGES, positions, backend=backend, precision="single")
    np.testing.assert_allclose(found, plain_couplings([CHARGES] * 8, positions), atol=2e-3)


def test_atoms_on_top_of_each_other_name_the_sites_and_frame(backend):
    positions = np.array([scattered(0, 5), scattered(1, 5)])
    positions[1, 3, 2] = positions[1, 1, 0] + 0.01
    with pytest.raises(gpuexc.InputError, match="sites 2 and 4 have atoms on top of each other .* in frame 1"):
        gpuexc.coupling_matrix(CHARGES, positions, backend=backend)


@pytest.mark.parametrize(
    ("charges", "positions", "message"),
    [
        (CHARGES[:5], scattered(0, 3), "do not fit"),
        (np.ones((2, 6)), scattered(0, 3), "do not fit"),
        (CHARGES, scattered(0, 3)[..., :2], "do not fit"),
        (CHARGES * np.nan, scattered(0, 3), "NaN"),
        (CHARGES, scattered(0, 3) * [1, np.inf, 1], "not finite"),
        ("abc", scattered(0, 3), "not a rectangular array"),
        ([1.0], np.broadcast_to(0.0, (10**6, 1, 3)), "threshold"),
    ],
)
def test_bad_arrays_are_refused(charges, positions, message):
    with pytest.raises(gpuexc.InputError, match=message):
        gpuexc.coupling_matrix(charges, positions)


def test_one_site_has_no_coupling():
    assert gpuexc.coupling_matrix(CHARGES, scattered(0, 1)).tolist() == [[0.0]]
