"""Couplings: the dense matrix beside a SciPy loop, and how a screen grows. Run `python -m bench.couplings`."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import h5py
import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import gpuexc
from gpuexc.export.charges import write_charges
from gpuexc.model.units import COULOMB_WAVENUMBER, DEBYE_PER_E_ANGSTROM

SPACING = 12.0  # angstrom
DIPOLE = 4.0  # debye
THRESHOLD = 5.0  # 1/cm
TOLERANCE = 1e-6  # 1/cm

# A child's peak memory starts from its parent's, so a small process in between starts and measures it.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Dense(NamedTuple):
    sites: int
    seconds: float
    cdist_seconds: float
    largest_difference: float  # 1/cm

    @property
    def speedup(self) -> float:
        return self.cdist_seconds / self.seconds


class Screen(NamedTuple):
    sites: int
    pairs: int
    seconds: float  # of the whole command, from the XYZ text to the HDF5 file
    peak_bytes: int


def monomer() -> tuple[np.ndarray, np.ndarray]:
    """Charges and positions of 48 atoms, 10 angstrom from end to end: neutral, irregular, with a 4 D dipole."""
    positions = (np.indices((8, 3, 2)).reshape(3, -1).T - [3.5, 1, 0.5]) * 1.45
    charges = np.random.default_rng(0).normal(0, 0.05, len(positions))
    charges -= charges.mean()
    missing = [DIPOLE / DEBYE_PER_E_ANGSTROM, 0, 0] - charges @ positions
    return charges + positions @ (missing / (positions**2).sum(axis=0)), positions


def aggregate(sites: int) -> np.ndarray:
    """positions[site, atom, 3]: randomly turned monomers on a cubic grid."""
    side = int(np.ceil(sites ** (1 / 3) - 1e-9))
    grid = SPACING * np.indices((side,) * 3).reshape(3, -1).T[:sites]
    return monomer()[1] @ Rotation.random(sites, np.random.default_rng(1)).as_matrix() + grid[:, None]


def cdist_loop(charges: np.ndarray, positions: np.ndarray) -> np.ndarray:
    matrix = np.zeros((len(positions),) * 2)
    for i in range(len(positions)):
        for j in range(i + 1, len(positions)):
            matrix[i, j] = matrix[j, i] = charges[i] @ (1 / cdist(positions[i], positions[j])) @ charges[j]
    return matrix * COULOMB_WAVENUMBER


def dense(sites: int = 1000, repeats: int = 3, backend: str = "numpy") -> Dense:
    """The best of `repeats` for each, once the two are known to agree."""
    charges, positions = np.tile(monomer()[0], (sites, 1)), aggregate(sites)
    gpuexc.coupling_matrix(charges[:2], positions[:2], backend=backend)  # compiles the kernel
    ours, theirs = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        found = gpuexc.coupling_matrix(charges, positions, backend=backend)
        middle = time.perf_counter()
        expected = cdist_loop(charges, positions)
        ours.append(middle - start)
        theirs.append(time.perf_counter() - middle)
        difference = float(np.abs(found - expected).max())
        if not difference <= TOLERANCE:
            raise RuntimeError(f"the couplings differ from the cdist loop's by {difference:g} 1/cm")
    return Dense(sites, min(ours), min(theirs), difference)


def _write_xyz(path: Path, positions: np.ndarray) -> None:
    with path.open("w") as file:
        file.write(f"{positions.size // 3}\n\n")
        for block in np.array_split(positions, max(1, len(positions) // 1000)):
            file.write("C %.6f %.6f %.6f\n" * (block.size // 3) % tuple(block.ravel().tolist()))


def screen(sites: int, backend: str = "numpy") -> Screen:
    """`gpuexc couple --threshold 5` on an XYZ file, as a process of its own."""
    with TemporaryDirectory() as folder:
        structure, table, output = (Path(folder, name) for name in ("aggregate.xyz", "monomer.chg", "couplings.h5"))
        charges, positions = monomer()
        write_charges(table, np.full(len(charges), 6), positions, charges)
        _write_xyz(structure, aggregate(sites))
        gpuexc.coupling_matrix(charges, aggregate(2), backend=backend)  # so that the kernel is in the cache
        arguments = ["couple", structure, "--charges", table, "--threshold", THRESHOLD, "-o", output]
        command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "gpuexc", *arguments, "--backend", backend]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(done.stderr)
        seconds, peak = done.stdout.split()
        with h5py.File(output) as file:
            return Screen(
                sites, len(file["pair"]), float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)
            )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dense", type=int, default=1000, metavar="SITES", help="0 leaves it out")
    parser.add_argument("--screens", type=int, nargs="*", default=[10_000, 100_000], metavar="SITES")
    parser.add_argument("--backend", default="numpy")
    options = parser.parse_args(arguments)
    print(f"{os.cpu_count()} cores, OMP_NUM_THREADS={os.environ.get('OMP_NUM_THREADS', 'unset')}, {options.backend}")
    if options.dense:
        result = dense(options.dense, backend=options.backend)
        print(
            f"dense, {result.sites:,} sites of 48 atoms: {result.seconds:.3f} s; "
            f"cdist loop {result.cdist_seconds:.2f} s, {result.speedup:.1f} times as long; "
            f"largest difference {result.largest_difference:.1e} 1/cm"
        )
    for sites in options.screens:
        run = screen(sites, options.backend)
        print(f"screen, {sites:,} sites: {run.pairs:,} pairs, {run.seconds:.1f} s, peak {run.peak_bytes / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
