"""The command as users start it: files to results, workers, start-up, and memory."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpuexc
from bench import frames
from bench.measure import ONE_THREAD, SHARED, Row, best_of, command, run_quietly, seconds, speedup, time_and_memory

COPIES = 1000
#: TheoDORE takes minutes on the slower cases and its cost is linear, so it is timed on this many files.
PEER_COPIES = 100
PAIRS = [[1, 3, 5, 7], [2, 4, 6, 8]]


class Case(NamedTuple):
    name: str
    folder: str
    files: list[str]
    fragments: list[list[int]]
    settings: dict[str, Any]
    spins: tuple[int, ...] = (0,)
    #: TheoDORE's Gaussian reader drops Y, and its ORCA reader inverts rounded orbitals.
    tolerance: float = 1e-6


CASES = [
    Case(
        "Q-Chem fchk, 106 functions",
        "qchem-naphthalene-adc1",
        ["qchem.fchk"],
        [list(range(n, n + 6)) for n in (1, 7, 13)],
        {"rtype": "fchk", "rfile": "qchem.fchk"},
    ),
    Case(
        "ORCA .cis, Molden and output, 44 functions",
        "orca-formaldehyde-dimer-cation",
        ["orca.cis", "orca.molden.input", "orca.out"],
        PAIRS,
        {"rtype": "orca", "rfile": "orca.out", "mo_file": "orca.molden.input", "read_binary": True},
        (1, -1),
    ),
    Case(
        "Gaussian log, 68 functions",
        "mixed-formaldehyde-dimer-logs",
        ["gaussian.log"],
        PAIRS,
        {"rtype": "cclib", "rfile": "gaussian.log"},
        tolerance=1e-3,
    ),
]


def _copies(case: Case, root: Path) -> list[Path]:
    folders = [root / "steps" / f"step{step}" for step in range(COPIES)]
    for folder in folders:
        folder.mkdir(parents=True)
        for name in case.files:
            shutil.copyfile(SHARED / "corpus" / case.folder / name, folder / name)
    return folders


def files_to_results() -> Iterator[Row]:
    from bench import peer

    for case in CASES:
        with tempfile.TemporaryDirectory() as root:
            folders, output = _copies(case, Path(root)), Path(root) / "results.h5"
            analyze = command("analyze", Path(root) / "steps", "--fragments", case.fragments, "-o", output)
            ours, _ = best_of(3, lambda analyze=analyze: run_quietly(analyze))

            def theodore(case: Case = case, folders: list[Path] = folders) -> list[np.ndarray]:
                return [
                    peer.analyse_files(f, case.fragments, case.spins, **case.settings) for f in folders[:PEER_COPIES]
                ]

            theirs, omega = best_of(2, theodore)
            found = gpuexc.open_results(output)["omega_fragments"]
            np.testing.assert_allclose(found, np.broadcast_to(omega[0], found.shape), atol=case.tolerance)
            yield speedup(
                f"{COPIES:,} files to results: {case.name}", ours, "TheoDORE", theirs * COPIES / PEER_COPIES, 5
            )


def two_workers() -> Iterator[Row]:
    larger = Case("Gaussian log and fchk, 260 functions", "gaussian-dpia", ["D-pi-A.out", "D-pi-A.fchk"], [], {})
    for case in (CASES[0], larger):
        with tempfile.TemporaryDirectory() as root:
            _copies(case, Path(root))
            times, results = [np.inf, np.inf], [None, None]
            for index in [0, 1] * 3:  # in turn, so that a drift in the machine's speed meets both
                analyze = command("analyze", Path(root) / "steps", "--workers", index + 1, "-o", Path(root) / "r.h5")
                times[index] = min(times[index], best_of(1, lambda a=analyze: run_quietly(a, ONE_THREAD))[0])
                results[index] = gpuexc.open_results(Path(root) / "r.h5")["d_exc"]
            np.testing.assert_allclose(*results, rtol=1e-12)
            yield speedup(f"Two workers on {COPIES:,} files: {case.name}", times[1], "one thread", times[0], 1.7)


def start_up() -> Iterator[Row]:
    small = SHARED / "corpus" / CASES[0].folder / "qchem.fchk"
    for work, ours, module, limit in [
        ("`gpuexc --help`", command("--help"), "numpy", 3),
        ("One small file", command("analyze", small), "pyscf.gto", 2),
    ]:
        mine, theirs = (
            best_of(7, lambda a=a: run_quietly(a))[0] for a in (ours, [sys.executable, "-c", f"import {module}"])
        )
        yield Row(
            work,
            seconds(mine),
            f"`import {module}` {seconds(theirs)}",
            f"{mine / theirs:.2f} times as long",
            f"within {limit}x",
            mine <= limit * theirs,
        )


def memory() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as root:
        stack, output = Path(root) / "stack.h5", Path(root) / "results.h5"
        some = list(frames.frames(frames.molecule(1, "6-31g"), 5, 20))
        runs = []
        for count in (2000, 20000):
            gpuexc.write_stack(stack, islice(cycle(some), count))
            runs.append(time_and_memory(command("analyze", stack, "-o", output, "--memory", "1GB", "--workers", 2)))
        (short, low), (long, high) = runs
        work = f"20,000 frames of {some[0].n_ao} functions, two workers, `--memory 1GB`"
        yield Row(
            f"{work}: time",
            seconds(long),
            f"2,000 frames {seconds(short)}",
            f"{long / short:.1f} times as long",
            "about 10",
            long < 12 * short,
        )
        yield Row(
            f"{work}: peak memory",
            f"{high / 1e6:.0f} MB",
            f"2,000 frames {low / 1e6:.0f} MB",
            f"{high / low:.2f} times as much",
            "within 1.2x",
            high < min(1.2 * low, 1e9),
        )

        mol = frames.molecule(15)
        gpuexc.write_stack(stack, frames.frames(mol, 50, 2))
        took, peak = time_and_memory(command("analyze", stack, "-o", output, "--memory", "2GB"))
        yield Row(
            f"Two frames of {mol.nao:,} functions and 50 states, `--memory 2GB`",
            f"{seconds(took)}, {peak / 1e6:.0f} MB",
            "",
            "",
            "2 GB",
            peak < 2e9,
        )
