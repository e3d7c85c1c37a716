"""What must not matter: the choice of orbitals, signs, place and orientation."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto
from scipy.spatial.transform import Rotation

import gpuexc
from tests.support.calculations import WATER_DIMER, calculation, molecule, random_frame, scrambled
from tests.support.runs import assert_same_results

pytestmark = pytest.mark.filterwarnings("ignore:.*negative element")
PARTITIONS = ["mulliken", "lowdin", "mayer"]


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("seed", range(3))
def test_sum_rules(seed, partition, backend):
    frame = random_frame(seed, response=bool(seed % 2))
    atoms = gpuexc.analyze(frame, "atoms", partition, backend=backend)
    pairs = gpuexc.analyze(frame, "1,4;2,3,5,6", partition, backend=backend)
    for name in ("omega_fragments", "hole_population", "electron_population", "nto_weights"):
        np.testing.assert_allclose(atoms[name].sum(atoms[name].dims[2:]), atoms["omega"], atol=1e-12)
    np.testing.assert_allclose(atoms["transition_charges"].sum("atom"), 0, atol=1e-12)
    member = np.eye(2)[[0, 1, 1, 0, 1, 1]]
    np.testing.assert_allclose(
        member.T @ atoms["omega_fragments"].values @ member, pairs["omega_fragments"], atol=1e-12
    )
    parts = atoms["d_he"] ** 2 + atoms["sigma_h"] ** 2 + atoms["sigma_e"] ** 2 - 2 * atoms["cov_eh"]
    np.testing.assert_allclose(atoms["d_exc"] ** 2, parts, atol=1e-11)


@pytest.mark.parametrize("kind", ["tda", "tdhf", "unrestricted tdhf"])
@pytest.mark.parametrize("seed", range(2))
def test_orbital_rotations_and_signs_change_nothing(seed, kind, backend):
    frame = gpuexc.from_pyscf(calculation(kind))
    assert_same_results(*(gpuexc.analyze(f, "atoms", backend=backend) for f in (frame, scrambled(frame, seed))))


def test_a_far_origin_costs_no_digits(backend):
    frame = random_frame(0, response=True)
    on_grid = replace(frame, positions=np.round(frame.positions * 2**30) / 2**30)  # so that the shift is exact
    near, far = (gpuexc.analyze(replace(frame, positions=on_grid.positions + s), backend=backend) for s in (0, 2.0**17))
    assert_same_results(near, far, 1e-10, ignore=("positions", "hole_centroid", "electron_centroid"))
    np.testing.assert_allclose(far["hole_centroid"] - 2.0**17, near["hole_centroid"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_turning_the_molecule_turns_only_the_vectors(partition):
    frame = random_frame(2, basis="cc-pvdz", response=True)
    turn = Rotation.random(random_state=1).as_matrix()
    mixing = gto.mole.ao_rotation_matrix(molecule(WATER_DIMER, "cc-pvdz"), turn.T)
    channel = replace(frame.channels[0], orbitals=mixing @ frame.channels[0].orbitals)
    turned = replace(frame, positions=frame.positions @ turn.T, channels=(channel,))
    one, other = (gpuexc.analyze(f, partition=partition) for f in (frame, turned))
    assert_same_results(one, other, 1e-10, ignore=[name for name in one.data_vars if "xyz" in one[name].dims])
    for name in ("transition_dipole", "hole_centroid", "electron_centroid"):
        np.testing.assert_allclose(one[name].values @ turn.T, other[name], atol=1e-10)
