"""Molden files. Other readers take their orbitals from them; a set of natural orbitals is a calculation."""

import re
from pathlib import Path

import numpy as np

from gpuexc.model.errors import InputError, warn
from gpuexc.model.frame import Frame
from gpuexc.readers.folder import HEAD_BYTES, Calculation, FileKind, Folder, Head
from gpuexc.readers.natural_orbitals import occupation_numbers, read_state_densities
from gpuexc.readers.numbers import parse_floats
from gpuexc.readers.text import read_bytes

_START = re.compile(rb"(?:\s*[^\s\[][^\n]*\n){0,2}?\s*\[(molden format|title|atoms|n_atoms|gto|mo|5d|5d7f|7f|9g)\]")


def _is_molden(head: Head) -> bool:
    """It starts with a section, or nearly so: a program's output that merely includes one is no Molden file."""
    return _START.match(head.lower) is not None


KINDS = {
    "molden": FileKind(
        "a Molden file",
        _is_molden,
        "Keep the amplitudes beside it (ORCA's .cis file, for example), or the natural orbitals of each state",
    )
}

# Programs that write one file for each state. The names set these apart from the averaged orbitals beside them.
_SERIES = {
    "Columbus MR-CI": re.compile(r"molden_no_ci\.drt\d+\.state\d+", re.IGNORECASE),
    "Columbus MCSCF": re.compile(r"molden_no_mc\.drt\d+\.st\d+", re.IGNORECASE),
    "OpenMolcas": re.compile(r"(molden|md_cas)\.\d+(\.(gz|bz2|xz))?$", re.IGNORECASE),
    "libwfa": re.compile(r"_no\.mo(\.(gz|bz2|xz))?$", re.IGNORECASE),
}
_GROUND = re.compile(r"(?<![a-z0-9])(gs|ground|s0+|state_?0+|root_?0+|scf|hf)(?![a-z0-9])", re.IGNORECASE)
_SPINS = {"singlet": 1, "doublet": 2, "triplet": 3, "quartet": 4, "quintet": 5}


def series(folder: Folder | None, program: str) -> list[Path]:
    """The natural-orbital files that this program wrote into the folder, in order of state."""
    kinds = folder.kind_of if folder else {}  # an unreadable one is included, so that its state is not lost
    return [path for path, kind in kinds.items() if kind in ("molden", None) and _SERIES[program].search(path.name)]


def find(folder: Folder) -> list[Calculation]:
    sets = [files for program in _SERIES if len(files := series(folder, program)) > 1] or _unnamed_sets(folder)
    grounds = [next((path for path in files if _GROUND.search(path.name)), files[0]) for files in sets]
    return [
        Calculation.of(__name__, 10, ground=ground, excited=[path for path in files if path != ground])
        for ground, files in zip(grounds, sets, strict=True)
    ]


def _unnamed_sets(folder: Folder) -> list[list[Path]]:
    """Files of one geometry with fractional occupations. They are read only where nothing else could use them."""
    moldens = folder.of_kind("molden")
    if len(moldens) < 2 or set(folder.kind_of.values()) - {None, "molden", "theodore-input"}:
        return []
    atoms = {path: _atoms(path) for path in moldens}
    suffixes = {path.suffix for path in moldens if re.fullmatch(r"\.(molden|mld|molf)", path.suffix)}
    damaged = [p for p, kind in folder.kind_of.items() if (not atoms[p] if kind == "molden" else p.suffix in suffixes)]
    by_atoms: dict[bytes, list[Path]] = {}
    for path in filter(atoms.get, moldens):
        by_atoms.setdefault(atoms[path], []).append(path)
    sets = []
    for files in by_atoms.values():
        natural = [path for path in files if len(files + damaged) > 1 and _is_natural(path)]
        used = [path for path in files if path in natural or _GROUND.search(path.name)] + damaged
        if natural and len(used) > 1:
            sets.append(used)
    return sets


def _atoms(path: Path) -> bytes:
    """The [Atoms] section, as far as the head holds it; empty if the file ends within it."""
    head = Head(path)
    section = re.search(rb"\[atoms\]([^\[]*)(\[?)", head.lower)
    return b" ".join(section[1].split()) if section and (section[2] or len(head.raw) == HEAD_BYTES) else b""


def _is_natural(path: Path) -> bool:
    try:
        data = read_bytes(path).lower()
        if data.count(b"occup") < 2:
            return True
        energies, occupations = (
            parse_floats(b" ".join(re.findall(key + rb"\s*=\s*(\S+)", data) or [b"0"])) for key in (b"ene", b"occup")
        )
    except InputError:
        return True  # damaged: loading it says how
    numbers = occupation_numbers(energies, occupations)
    # The weights of transition and difference orbitals sum to 2 at most, and none comes near 2.
    return bool(np.abs(numbers - np.rint(numbers)).max() > 1e-4 and (numbers.sum() > 2.9 or numbers.max() > 1.2))


def load(calculation: Calculation, initial_state: int) -> Frame:
    ground, excited = calculation.main, calculation.paths("excited")
    program = next((name for name, pattern in _SERIES.items() if pattern.search(ground.name)), "")
    if not _GROUND.search(ground.name):
        if program == "libwfa" or (program and re.findall(r"\d+", ground.name)[-1].lstrip("0") != "1"):
            raise InputError("the ground state's natural orbitals are missing", "Keep its file beside this one")
        if not program:
            warn(
                f"{ground} is taken as the ground state, since it comes first; put 'gs' in the right file's name",
                "ground state by order",
            )
    molecule, densities = read_state_densities(ground, dict(enumerate(excited)))
    return Frame(
        **molecule,
        energies=np.full(len(excited), np.nan),
        multiplicities=np.array([_multiplicity(path) for path in excited]),
        reference_multiplicity=_multiplicity(ground) or 1,
        labels=tuple(re.sub(r"(?i)(_no\.mo|\.molden|\.mld|\.sp|\.gz|\.bz2|\.xz)+$", "", p.name) for p in excited),
        state_densities=densities,
        program=program.partition(" ")[0],
        method="natural orbitals",
    )


def _multiplicity(path: Path) -> int:
    return next((value for word, value in _SPINS.items() if word in path.name.lower()), 0)
