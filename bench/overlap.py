"""phi_S for 20 states: gpuexc against PySCF's eval_rho, state by state on the same grid.

python -m bench.overlap [--rings 2] [--basis cc-pvdz] [--states 20] [--repeats 3]
"""

import argparse
import json
import time
from collections.abc import Callable

import numpy as np
from pyscf import dft, gto

import gpuexc
from gpuexc.integrals import grids

_BOND, _CH = 1.40, 1.09
_BLOCK = 4096


def acene(rings: int, basis: str) -> gto.Mole:
    half = _BOND * np.sqrt(3) / 2
    carbons, hydrogens = [], []
    for side in (1, -1):
        for column in range(2 * rings + 1):
            x, y = column * half, _BOND if column % 2 else _BOND / 2
            carbons.append((x, side * y, 0))
            if column % 2:
                hydrogens.append((x, side * (y + _CH), 0))
            elif column in (0, 2 * rings):
                hydrogens.append((x + (1 if column else -1) * _CH * np.sqrt(3) / 2, side * (y + _CH / 2), 0))
    return gto.M(atom=[("C", c) for c in carbons] + [("H", h) for h in hydrogens], basis=basis, verbose=0)


def random_states(mol: gto.Mole, states: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal orbitals and CIS amplitudes. Neither side's time depends on their values."""
    rng = np.random.default_rng(0)
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    orbitals = vectors / np.sqrt(values) @ np.linalg.qr(rng.normal(size=vectors.shape))[0]
    x = rng.normal(size=(states, mol.nelectron // 2, mol.nao - mol.nelectron // 2))
    return orbitals, x / np.linalg.norm(x, axis=(1, 2), keepdims=True)


def with_pyscf(mol: gto.Mole, orbitals: np.ndarray, x: np.ndarray, grid: grids.Grid, share: bool) -> np.ndarray:
    """With `share`, basis values are evaluated once for all states, as a careful script would."""
    occupied, virtual = np.hsplit(orbitals, [x.shape[1]])
    densities = [(occupied @ one @ one.T @ occupied.T, virtual @ one.T @ one @ virtual.T) for one in x]
    points, sums = grid.points + mol.atom_coords().mean(axis=0), np.zeros((len(x), 2))
    for start in range(0, len(points), _BLOCK):
        block, weights = points[start : start + _BLOCK], grid.weights[start : start + _BLOCK]
        for state, pair in enumerate(densities):
            if state == 0 or not share:
                aos = dft.numint.eval_ao(mol, block)
            hole, electron = (np.maximum(dft.numint.eval_rho(mol, aos, one, hermi=1), 0) for one in pair)
            sums[state] += np.sqrt(hole * electron) @ weights, (hole + electron) @ weights / 2
    return sums[:, 0] / sums[:, 1]


def _best_time(function: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(rings: int = 2, basis: str = "cc-pvdz", states: int = 20, repeats: int = 3) -> dict[str, float | str]:
    """Seconds for each side, once they agree. gpuexc's include building the grid, Lambda and all forms of phi_S."""
    mol = acene(rings, basis)
    orbitals, x = random_states(mol, states)
    frame = gpuexc.from_arrays(mol.elements, mol.atom_coords(unit="Angstrom"), basis=mol, orbitals=orbitals, x=x)
    grid = grids.atom_grid(frame)

    def ours() -> np.ndarray:
        return gpuexc.analyze(frame, quantities="overlap", backend="numpy", workers=1)["phi_s"].values[0]

    difference = float(np.abs(ours() - with_pyscf(mol, orbitals, x, grid, share=True)).max())
    if not difference < 1e-8:
        raise AssertionError(f"phi_S differs from PySCF's by {difference:.1e}")
    seconds = _best_time(ours, repeats)
    by_state = _best_time(lambda: with_pyscf(mol, orbitals, x, grid, share=False), repeats)
    shared = _best_time(lambda: with_pyscf(mol, orbitals, x, grid, share=True), repeats)
    return {
        "case": f"C{4 * rings + 2}H{2 * rings + 4}/{basis}: {mol.nao} AOs, {states} states, {len(grid.weights)} points",
        "largest_difference": difference,
        "gpuexc_seconds": seconds,
        "pyscf_seconds": by_state,
        "pyscf_shared_aos_seconds": shared,
        "speedup": by_state / seconds,
        "speedup_over_shared_aos": shared / seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("rings", 2), ("basis", "cc-pvdz"), ("states", 20), ("repeats", 3)):
        parser.add_argument(f"--{name}", type=type(default), default=default)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
