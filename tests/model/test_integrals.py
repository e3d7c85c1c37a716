"""The compiled integrals beside their slow references."""

from itertools import product

import numpy as np
import pytest

from gpuexc.backends.jit import large_job
from gpuexc.backends.threads import limit_threads
from gpuexc.integrals import basis_multipoles
from gpuexc.model.basis import Basis, Shell, canonical_order
from tests.support.calculations import random_frame


def compiled(basis, positions, order=2):
    with large_job(), limit_threads(2):
        return basis_multipoles(basis, positions, order)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_against_libcint_for_any_mixture_of_shells(seed, order):
    rng = np.random.default_rng(seed)
    shells = []
    for momentum in rng.permutation([0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 4, 5, 6] * (1 + 3 * (seed == 0))).tolist():
        size = int(rng.integers(1, 5))
        # libcint itself loses digits on tight functions of high l; quadrature covers those below.
        exponents = 10 ** rng.uniform(-1.5, 4 if momentum < 2 else 0, size)
        shells.append(
            Shell(int(rng.integers(4)), momentum, bool(rng.integers(2)), exponents, rng.uniform(0.1, 1, size))
        )
    basis, positions = Basis.from_shells(shells), rng.normal(0, 0.5 + seed / 2, (4, 3))
    matrices = compiled(basis, positions, order)
    for found, expected in zip(matrices, basis_multipoles(basis, positions, order), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.abs(expected).max())
    np.testing.assert_allclose(np.diag(matrices[0]), 1, atol=1e-13)


def test_against_libcint_for_a_real_basis():
    frame = random_frame(0, basis="aug-cc-pvtz")
    np.testing.assert_allclose(
        compiled(frame.basis, frame.positions), basis_multipoles(frame.basis, frame.positions, 2), rtol=0, atol=2e-12
    )


@pytest.mark.parametrize(("tight", "diffuse"), [(6, 4), (1, 6), (3, 3)])
def test_against_quadrature_for_tight_and_diffuse_shells(tight, diffuse):
    exponents, centres = (900.0, 0.04), np.array([[1.5, -2.0, 0.7], [-1.5, 2.0, -0.7]])
    nodes, weights = np.polynomial.hermite.hermgauss(10)  # exact for these polynomials

    def integral(one, other, operator):
        (a, centre_a, name_a), (b, centre_b, name_b) = one, other
        offsets = nodes[:, None] / np.sqrt(a + b)
        to_a, to_b = (offsets + share * (centre_b - centre_a) for share in (b / (a + b), -a / (a + b)))
        powers_a, powers_b, powers = ([name.count(axis) for axis in "xyz"] for name in (name_a, name_b, operator))
        along = weights @ (to_a**powers_a * to_b**powers_b * (to_a + centre_a) ** powers) / np.sqrt(a + b)
        return along.prod() * np.exp(-a * b / (a + b) * ((centre_a - centre_b) ** 2).sum())

    ones, others = (
        [(e, c, name) for name in canonical_order(m, False)]
        for e, c, m in zip(exponents, centres, (tight, diffuse), strict=True)
    )
    expected = [
        integral(one, other, operator) / np.sqrt(integral(one, one, "") * integral(other, other, ""))
        for operator, one, other in product(["", "x", "y", "z", "xx", "yy", "zz"], ones, others)
    ]
    basis = Basis.from_shells(
        [Shell(0, tight, False, [exponents[0]], [1]), Shell(1, diffuse, False, [exponents[1]], [1])]
    )
    found = compiled(basis, centres * 0.529177210903)[:, : len(ones), len(ones) :].ravel()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())
