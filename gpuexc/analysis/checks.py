"""Checks that a frame's parts belong together, so that a misread file gives an error and no number."""

from collections.abc import Mapping

import numpy as np

from gpuexc import integrals
from gpuexc.analysis.batch import OVERLAP, Batch
from gpuexc.backends import Array
from gpuexc.model.errors import InputError, warn
from gpuexc.model.frame import Frame

#: The largest element of C^T S C - 1 that rounded coefficients can explain.
ORTHONORMALITY_LIMIT = 2e-3
_SURELY_ORTHONORMAL = 2e-4
_NEGATIVE_WEIGHT = -0.02


def orthonormality_probe(batch: Batch) -> Array:
    """max |(C^T S C - 1) v| [frame] for two fixed vectors v: a screen that costs no cubic product."""
    xp, residuals = batch.xp, []
    for channel in range(len(batch.channels)):
        orbitals = batch.arrays[f"orbitals/{channel}"]
        index = xp.arange(orbitals.shape[2], dtype=orbitals.dtype)
        angle = (index * index * 0.7548776662) % 6.283185307
        probes = xp.stack([xp.cos(angle), xp.sin(angle)], axis=1)
        back = orbitals.mT @ (batch.multipole(OVERLAP) @ (orbitals @ probes))
        residuals.append(xp.abs(back - probes).max(axis=(1, 2)))
    return xp.stack(residuals, axis=1).max(axis=1)


def check_frame(frame: Frame, results: Mapping[str, np.ndarray], partition: str) -> None:
    """Raise or warn, given one frame's rows of the results."""
    if "_orthonormality" in results and not results["_orthonormality"] < _SURELY_ORTHONORMAL:
        _check_orthonormal(frame, float(results["_orthonormality"]))
    if "_dipole" in results:
        _check_dipoles(frame, results["_dipole"], results["f"])
    if partition != "lowdin" and "omega_fragments" in results and results["omega_fragments"].min() < _NEGATIVE_WEIGHT:
        warn(
            f"{named(frame)}Omega has a negative element ({results['omega_fragments'].min():.3f}), reported as "
            f"computed. The {partition} partition does this where basis functions overlap strongly; "
            "--partition lowdin is never negative",
            "negative omega",
        )


def named(frame: Frame) -> str:
    return f"{frame.source}: " if frame.source else ""


def _check_orthonormal(frame: Frame, probe: float) -> None:
    overlap, explained = integrals.overlap(frame), 0.0
    for channel in frame.channels:
        deviation = np.abs(channel.orbitals.T @ overlap @ channel.orbitals - np.eye(channel.orbitals.shape[1]))
        if not deviation.max() < ORTHONORMALITY_LIMIT:
            row, column = np.unravel_index(deviation.argmax(), deviation.shape)
            raise InputError(
                f"the orbitals are not orthonormal: C^T S C is off by {deviation.max():.2g} "
                f"for orbitals {row + 1} and {column + 1}",
                "Check that orbitals, basis set and geometry come from one calculation and are undamaged",
                frame.source,
            )
        explained = max(explained, deviation.sum(axis=1).max())
    # What the orbitals themselves cannot explain is rounding, and only single precision rounds so much.
    if not probe < explained + ORTHONORMALITY_LIMIT:
        warn(
            f"{named(frame)}the basis set is nearly linearly dependent, and single precision may keep only two or "
            f"three digits (C^T S C is off by {probe:.1g} in it). Use --precision double",
            "single precision",
        )


def _dipole_allowance(frame: Frame, length: np.ndarray) -> np.ndarray | float:
    """How far (au) a rebuilt dipole can be from the printed one if all files come from one run."""
    if frame.completeness == "complete":
        return 0.01 + 0.01 * length
    if frame.completeness == "singles":
        return np.inf
    # A block's smallest amplitude shows the print threshold, and real logs are off by up to 25 times that.
    # The largest of these counts, since GAMESS prints a tiny Y beside each X that it keeps.
    sizes = [np.abs(block.amplitudes) for channel in frame.channels for block in channel.blocks]
    threshold = max((size[size > 0].min() for size in sizes if size.any()), default=1.0)
    return 0.05 + 0.05 * length + 100 * threshold


def _check_dipoles(frame: Frame, dipoles: np.ndarray, strengths: np.ndarray) -> None:
    complete = frame.completeness == "complete"
    printed = frame.dipole_program
    if printed is not None:
        deviation = np.minimum(*(np.linalg.norm(dipoles + sign * printed, axis=1) for sign in (1, -1)))
        length = np.linalg.norm(printed, axis=1)
        impossible = deviation > _dipole_allowance(frame, length)
        # Partial amplitudes already carry a warning, so only a gross difference adds another.
        off = np.flatnonzero(impossible if impossible.any() else deviation > 0.5 + 0.5 * length)
        if off.size:
            problem = (
                f"the transition dipole of {frame.labels[off[0]]} rebuilt from the amplitudes differs from the "
                f"printed one by {deviation[off[0]]:.3f} au"
            )
            if impossible.any():
                raise InputError(problem, "Check that all files come from one and the same run", frame.source)
            warn(f"{named(frame)}{problem}; treat its other results with care", "dipole")
    elif frame.f_program is not None and complete:
        # Left and right densities differ in coupled cluster, so f alone cannot prove a fault.
        off = np.flatnonzero(np.abs(strengths - frame.f_program) > 0.005 + 0.1 * np.abs(frame.f_program))
        if off.size:
            warn(
                f"{named(frame)}f of {frame.labels[off[0]]} is {strengths[off[0]]:.4f} from the density but "
                f"{frame.f_program[off[0]]:.4f} as printed; check that all files come from one run",
                "oscillator strength",
            )
