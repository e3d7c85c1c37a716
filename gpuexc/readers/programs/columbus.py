"""Columbus: MR-CI transition densities from the trncils listings, with orbitals from the MOLDEN folder."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuexc.model.errors import InputError, blame, warn
from gpuexc.model.frame import Channel, Frame
from gpuexc.readers.folder import Calculation, FileKind, Folder, Head
from gpuexc.readers.formats.molden import Molden, read_molden
from gpuexc.readers.formats.natural_orbitals import read_state_densities
from gpuexc.readers.ladder import Ladder
from gpuexc.readers.layout import job_folder
from gpuexc.readers.parsing.numbers import parse_floats
from gpuexc.readers.parsing.text import line_at, read_bytes
from gpuexc.readers.programs.molden import series

State = tuple[int, int]  # DRT and root

_NAME = re.compile(r"FROMdrt(\d+)\.state(\d+)TOdrt(\d+)\.state(\d+)", re.IGNORECASE)
_TITLE = re.compile(rb"(a?symm)-trans density matrix:[^\n]*\n")
_LABEL = re.compile(rb"MO *(\d+) ?([a-zA-Z]\S*?)(?=\s|MO|$)")
_DAMAGED = "The job did not finish, or the file is cut short or damaged"


def _is_trncils(head: Head) -> bool:
    return re.search(rb"program: +transci", head.lower) is not None or head.path.name.startswith("trncils.FROM")


KINDS = {
    "columbus-trncils": FileKind("a Columbus trncils listing", _is_trncils),
    "columbus-listing": FileKind(
        "a Columbus MCSCF or MR-CI listing",
        lambda head: re.search(rb"\*\* +program: +(mcscf|ciudg) ", head.lower) is not None,
        "Ask colinp for transition moments, and keep LISTINGS/trncils.* and the MOLDEN folder",
    ),
}


def find(folder: Folder) -> list[Calculation]:
    home = job_folder(folder, "listings")
    listings = folder if home is not folder else folder.child("listings") or folder
    if not (transitions := listings.of_kind("columbus-trncils")):
        return []
    orbitals = home.child("molden") or (listings if listings.of_kind("molden") else home)
    moldens = [
        p for name in ("molden_mo_mc", "molden_mo") for p in orbitals.of_kind("molden") if name in p.name.lower()
    ]
    return [
        Calculation.of(
            __name__,
            80,
            trncils=transitions,
            molden=next(iter(moldens), None) or orbitals.companion(Path(), "molden"),
            natural=series(orbitals, "Columbus MR-CI"),
            listing=listings.of_kind("columbus-listing"),
            unused=series(orbitals, "Columbus MCSCF"),
        )
    ]


class _Transition(NamedTuple):
    energies: np.ndarray  # of the two states, hartree
    density: np.ndarray  # [hole, electron] over the Molden file's orbitals, summed over spin
    dipole: np.ndarray
    strength: float


def load(calculation: Calculation, initial_state: int) -> Frame:
    if (path := calculation.get("molden")) is None:
        raise InputError("the orbitals are missing", "Keep MOLDEN/molden_mo_mc.sp beside the LISTINGS folder")
    molden = read_molden(path)
    transitions: dict[tuple[State, State], _Transition] = {}
    energies: dict[State, float] = {}
    for path in calculation.paths("trncils"):
        with blame(path):
            data = read_bytes(path)
            start, end = _states(path, data)
            found = transitions[start, end] = _transition(data, molden)
            transitions[end, start] = found._replace(density=found.density.T)
            for state, energy in zip((start, end), found.energies, strict=True):
                if abs(energies.setdefault(state, energy) - energy) > 1e-6:
                    raise InputError(f"{_shown(state)} has another energy here", "Keep the listings of one run")
    states = sorted(energies)
    multiplicity = _multiplicity(calculation.paths("listing"))
    if multiplicity > 1:
        warn("Columbus prints no spin densities, so Omega of an open shell is too low")
    ladder = Ladder([energies[state] for state in states], [multiplicity] * len(states), initial_state)
    initial, excited = states[ladder.initial], [states[index] for index in ladder.excited]
    transitions[initial, initial] = _Transition(np.zeros(2), 0 * found.density, np.zeros(3), 0.0)
    if missing := [state for state in excited if (initial, state) not in transitions]:
        raise InputError(
            f"there is no trncils listing from {_shown(initial)} to {_shown(missing[0])}",
            "Add this pair to transmomin, and keep all listings",
        )
    used = [transitions[initial, state] for state in excited]
    fields = ladder.fields()
    natural = {_natural_state(path): path for path in calculation.paths("natural")}
    if left_out := sorted(set(natural) - set(states)):
        warn(f"{_shown(left_out[0])} has natural orbitals but no trncils listing, and is left out", "columbus states")
    known = {row: natural[state] for row, state in enumerate(excited) if state in natural}
    if not initial_state and known and initial in natural:
        fields["state_densities"] = read_state_densities(natural[initial], known, molden.molecule)[1]
    return Frame(
        **molden.molecule,
        **fields,
        channels=(Channel.square("both", molden.coefficients, np.stack([t.density for t in used]) / np.sqrt(2)),),
        dipole_program=np.stack([t.dipole for t in used]),
        f_program=np.array([t.strength for t in used]),
        program="Columbus",
        method="MR-CI",
    )


def _shown(state: State) -> str:
    return f"state {state[1]} of DRT {state[0]}"


def _natural_state(path: Path) -> State:
    drt, root = re.findall(r"(?i)drt(\d+)\.state(\d+)", path.name)[0]
    return int(drt), int(root)


def _states(path: Path, data: bytes) -> tuple[State, State]:
    """From the file's name, or else from its echo of the input."""
    echoed = [re.search(key + rb" *= *(\d+)", data[:4000]) for key in (b"drt1", b"nroot1", b"drt2", b"nroot2")]
    named = _NAME.search(path.name)
    numbers = [int(n) for n in named.groups()] if named else [int(match[1]) for match in echoed if match]
    if len(numbers) != 4:
        raise InputError("it does not say which two states it connects", _DAMAGED)
    return (numbers[0], numbers[1]), (numbers[2], numbers[3])


def _multiplicity(listings: list[Path]) -> int:
    """0 unless the MCSCF listing names one spin only."""
    found = {int(n) for path in listings for n in re.findall(rb"Spin multiplicity: +(\d+)", read_bytes(path))}
    return found.pop() if len(found) == 1 else 0


def _transition(data: bytes, molden: Molden) -> _Transition:
    printed = [
        re.search(pattern, data)
        for pattern in (rb"State energies: +(\S+ +\S+)", rb"total \(elec\) +(\S+ +\S+ +\S+)", rb"strength *: *(\S+)")
    ]
    titles = list(_TITLE.finditer(data))
    if {title[1] for title in titles} != {b"symm", b"asymm"}:
        fix = _DAMAGED if titles or not all(printed) else "Raise lvlprt to 3 in trnciin"
        raise InputError("it does not hold both the symmetric and the antisymmetric density", fix)
    if not all(printed) or data.find(b"FINAL RESULTS", titles[-1].end()) < 0:
        raise InputError("it ends before its final results", _DAMAGED, line=line_at(data, len(data)))
    index = _orbital_index(data, molden)
    parts = {name: np.zeros((molden.coefficients.shape[1],) * 2) for name in (b"symm", b"asymm")}
    for title, following in zip(titles, [*(t.start() for t in titles[1:]), len(data)], strict=True):
        stop = data.find(b"--------", title.end(), following)
        _fill(parts[title[1]], data, title.end(), following if stop < 0 else stop, index)
    symmetric, antisymmetric = parts.values()
    # A printed row is the electron, and each pair of orbitals is printed once.
    density = symmetric + symmetric.T - np.diag(np.diag(symmetric)) + antisymmetric.T - antisymmetric
    energies, dipole, strength = (parse_floats(data, *match.span(1)) for match in printed if match)
    return _Transition(energies, density, dipole, float(strength[0]))


def _orbital_index(data: bytes, molden: Molden) -> dict[tuple[int, str], int]:
    """The Molden orbital for each label. The listing counts an irrep's orbitals without the frozen ones."""
    mapping = re.search(rb"map\(\*\)=([-\d\s]+)", data)
    levels = parse_floats(mapping[1]) if mapping else np.zeros(0)
    if len(levels) < len(molden.symmetries) or not re.search(rb"nmot += +%d\s" % len(molden.symmetries), data):
        raise InputError(
            f"its orbitals are not the {len(molden.symmetries)} of the Molden file", "Keep the files of one run"
        )
    index: dict[tuple[int, str], int] = {}
    counts: dict[str, int] = {}
    for orbital, label in enumerate(molden.symmetries):
        if levels[orbital] > 0:
            irrep = re.sub(r"^[_\d\s]+|[_\s]", "", label).lower() or "a"
            counts[irrep] = counts.get(irrep, 0) + 1
            index[counts[irrep], irrep] = orbital
    return index


def _fill(matrix: np.ndarray, data: bytes, start: int, stop: int, index: dict[tuple[int, str], int]) -> None:
    """Blocks of a line of column labels and then labelled rows, of which those with only zeros are left out."""
    columns: list[int] = []
    places: list[int] = []
    numbers = []
    for offset, line in enumerate(data[start:stop].split(b"\n")):
        labels = list(_LABEL.finditer(line))
        orbitals = [index.get((int(m[1]), m[2].decode(errors="replace").lower()), -1) for m in labels]
        words = line[labels[-1].end() if labels else 0 :].split()
        if -1 in orbitals or (words and (len(orbitals) != 1 or len(words) > len(columns))):
            raise InputError(
                "this line is not a row of the density over the Molden file's orbitals",
                _DAMAGED,
                line=line_at(data, start) + offset,
            )
        if words:
            places += [orbitals[0] * len(matrix) + column for column in columns[: len(words)]]
            numbers += words
        elif orbitals:
            columns = orbitals
    matrix.flat[places] = parse_floats(b" ".join(numbers), count=len(places))
