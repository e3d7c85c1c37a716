"""RASSI's HDF5 file: transition and state densities between all spin-free states."""

from pathlib import Path
from typing import Any

import numpy as np

from gpuexc.model.errors import InputError, warn
from gpuexc.model.frame import Frame, StateDensities
from gpuexc.readers.amplitudes import orthonormal_orbitals, spin_channels
from gpuexc.readers.ladder import Ladder
from gpuexc.readers.parsing.hdf5 import open_hdf5, read_array
from gpuexc.readers.programs.molcas.basis import from_blocks, read_space

_TOTAL, _SPIN = "SFS_TRANSITION_DENSITIES", "SFS_TRANSITION_SPIN_DENSITIES"


def lacks_densities(path: Path) -> bool:
    """Whether this is a sound file from a run without TRD1."""
    try:
        with open_hdf5(path) as file:
            return _is_empty(file)
    except InputError:
        return False


def _is_empty(file: Any) -> bool:
    return _TOTAL not in file or not file[_TOTAL][0, 0, :4096].any()


def read(path: Path, initial_state: int) -> Frame:
    with open_hdf5(path) as file:
        if _is_empty(file):
            raise InputError("it holds no transition densities", "Add the keyword TRD1 to &RASSI")
        space = read_space(file)
        spins, irreps = (np.atleast_1d(file.attrs[name]).astype(int) for name in ("STATE_SPINMULT", "STATE_IRREPS"))
        kept = np.flatnonzero((spins - spins[0]) % 2 == 0)
        if len(kept) < len(spins):
            warn("RASSI states with another number of electrons than the first state are left out")
        ladder = Ladder(read_array(file["SFS_ENERGIES"])[kept], spins[kept], initial_state)
        ground, initial, excited = int(kept[ladder.ground]), int(kept[ladder.initial]), kept[ladder.excited].tolist()

        def density(name: str, start: int, end: int) -> np.ndarray:
            """[hole, electron] over our AOs. Only pairs in ascending order are stored."""
            flat = read_array(file[name], (min(start, end), max(start, end)))
            matrix = from_blocks(flat, space.sizes, (irreps[start] - 1) ^ (irreps[end] - 1))
            return space.transform @ (matrix if start <= end else matrix.T) @ space.transform.T

        fields, orbitals = ladder.fields(), orthonormal_orbitals(space.overlap)
        dual = space.overlap @ orbitals
        total, spin = np.zeros((2, len(excited), orbitals.shape[1], orbitals.shape[1]))
        for row, state in enumerate(excited):
            if state != initial and spins[state] == spins[initial]:
                total[row] = dual.T @ density(_TOTAL, initial, state) @ dual
            if state != initial and max(spins[state], spins[initial]) > 1:
                spin[row] = dual.T @ density(_SPIN, initial, state) @ dual
        _check_written(total, spin, [s != initial and abs(spins[s] - spins[initial]) <= 2 for s in excited])
        if not initial_state:
            own = np.stack([density(_TOTAL, state, state) for state in (ground, *excited)])[:, None]
            fields["state_densities"] = _state_densities(own, space.overlap)
        dipoles = read_array(file["SFS_EDIPMOM"]) if "SFS_EDIPMOM" in file else np.zeros(1)
        if dipoles.any():  # all zero where RASSI was not asked for them
            fields["dipole_program"] = dipoles[:, initial, excited].T * (np.array(excited) != initial)[:, None]
        channels = spin_channels(total, spin, orbitals, fields)
        return Frame(**space.fields, **fields, channels=channels, program="OpenMolcas", method="RASSI")


def _check_written(total: np.ndarray, spin: np.ndarray, expected: list[bool]) -> None:
    empty = ((total**2 + spin**2).sum(axis=(1, 2)) == 0) & np.array(expected)
    if empty.any():
        warn(
            f"RASSI stored no transition density to state {np.argmax(empty) + 1}, so its Omega is 0; "
            "check SUBSETS, and that the job finished",
            "rassi pairs",
        )


def _state_densities(own: np.ndarray, overlap: np.ndarray) -> StateDensities | None:
    """From the diagonal [state, 1, ao, ao], ground state first. A state that RASSI passed over has zeros."""
    electrons = np.einsum("skij,ij->s", own, overlap)
    known = electrons != 0
    if not np.abs(electrons - np.rint(electrons)).max() < 1e-3:
        raise InputError("a state's density does not hold a whole number of electrons", "The file is damaged")
    if not known[0] or not known[1:].any():
        return None
    return StateDensities("correlated", own[0], np.flatnonzero(known[1:]), own[1:][known[1:]])
