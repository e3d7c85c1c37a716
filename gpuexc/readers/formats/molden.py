"""Molden files: geometry, basis set and orbitals."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuexc.model.basis import SHELL_LETTERS, Basis, Shell
from gpuexc.model.elements import atomic_number
from gpuexc.model.errors import InputError, blame
from gpuexc.model.limits import LIMITS, check_count
from gpuexc.model.units import ANGSTROM_PER_BOHR
from gpuexc.readers.formats.molden_dialects import resolve_dialect
from gpuexc.readers.parsing.numbers import parse_floats
from gpuexc.readers.parsing.text import line_at, read_bytes

_SECTION = re.compile(rb"\[([^\]\n]{1,40})\]")
_HEADER_LINES = re.compile(rb"(?:[^=\n]*+=[^\n]*+\s*+)++")
_KEY_VALUE = re.compile(rb"(\w++)[ \t]*+=([^\n]*+)")
_CORE_SIZES = (2, 10, 18, 28, 36, 46, 54, 60, 68, 78)
_DAMAGED = "The file is cut short or damaged; write it again"


@dataclass(frozen=True)
class Molden:
    """A file's content in gpuexc's conventions. Orbitals keep the file's order."""

    #: The Frame fields `numbers`, `positions`, `nuclear_charges` and `basis`.
    molecule: dict[str, Any]
    coefficients: np.ndarray  # [ao, orbital]
    energies: np.ndarray
    occupations: np.ndarray
    is_beta: np.ndarray
    symmetries: tuple[str, ...]
    overlap: np.ndarray
    dialect: str

    def orbitals(self, beta: bool = False) -> np.ndarray:
        return self.coefficients[:, self.is_beta == beta]

    def numbers_in_irreps(self) -> np.ndarray:
        """[orbital]: the 3 of a label such as 3a1, or 0."""
        return np.array([int(re.sub(r"\D.*", "", label.strip()) or 0) for label in self.symmetries])


def read_molden(path: Path) -> Molden:
    """Raises InputError if the orbitals are orthonormal in no known dialect."""
    data = read_bytes(path)
    with blame(path):
        return parse_molden(data)


def parse_molden(data: bytes) -> Molden:
    """As `read_molden`, from text with \\n line ends."""
    sections = _sections(data)
    for name in ("atoms", "gto", "mo"):
        if name not in sections:
            fix = "Slater-type orbitals are not supported" if "sto" in sections else _DAMAGED
            raise InputError(f"the Molden section [{name.upper()}] is missing", fix)
    molecule = _atoms(data, *sections["atoms"])
    coefficients, headers = _orbitals(data, *sections["mo"])
    start, stop = sections["gto"]
    try:
        basis = _basis(data[start:stop], _pure_momenta(sections), len(coefficients), len(molecule["numbers"]))
    except InputError as error:
        line = error.line and error.line + line_at(data, start) - 1
        raise InputError(error.problem, error.fix, line=line) from None
    padded = np.pad(coefficients, ((0, basis.n_functions - len(coefficients)), (0, 0)))
    is_beta = np.array([header.get(b"spin", b"").lower().startswith(b"b") for header in headers])
    title = data[slice(*sections.get("title", (0, 0)))].lower()
    found = resolve_dialect(basis, molecule["positions"], padded, is_beta, from_orca=b"orca" in title)
    energies, occupations = (
        parse_floats(b" ".join(header.get(key) or b"0" for header in headers), count=len(headers))
        for key in (b"ene", b"occup")
    )
    return Molden(
        molecule | {"basis": found.basis},
        found.coefficients,
        energies,
        occupations,
        is_beta,
        tuple(header.get(b"sym", b"").decode(errors="replace") for header in headers),
        found.overlap,
        found.name,
    )


def _sections(data: bytes) -> dict[str, tuple[int, int]]:
    """Each section's span, from just after its name."""
    marks = []
    at = data.find(b"[")
    while at >= 0:
        if (match := _SECTION.match(data, at)) and not data[data.rfind(b"\n", 0, at) + 1 : at].strip():
            marks.append((match[1].strip().lower().decode(errors="replace"), at, match.end()))
        at = data.find(b"[", at + 1)
    stops = [start for _, start, _ in marks[1:]] + [len(data)]
    names = [name for name, _, _ in marks]
    if names.count("mo") > 1 or names.count("atoms") > 1:
        raise InputError("it holds several sets of atoms or orbitals", "Keep one Molden file for each calculation")
    return {name: (start, stop) for (name, _, start), stop in zip(marks, stops, strict=False)}


def _atoms(data: bytes, start: int, stop: int) -> dict[str, Any]:
    unit, *rows = data[start:stop].split(b"\n")
    if not re.search(rb"(?i)ang|au|a\.u|bohr", unit):
        raise InputError("[Atoms] names no unit", "Add AU or Angs after [Atoms]", line=line_at(data, start))
    numbers, charges, positions = [], [], []
    for offset, row in enumerate(rows, 1):
        if not (words := row.split()):
            continue
        try:
            _, charge, *xyz = parse_floats(b" ".join(words[1:6]), count=5)
        except InputError:
            line = line_at(data, start) + offset
            raise InputError("an atom needs a label, a number, Z, x, y and z", _DAMAGED, line=line) from None
        numbers.append(_element(words[0], charge))
        charges.append(charge)
        positions.append(xyz)
    if not check_count("atoms", len(numbers)):
        raise InputError("[Atoms] is empty", _DAMAGED)
    return {
        "numbers": np.array(numbers),
        "positions": np.array(positions) * (1.0 if b"ang" in unit.lower() else ANGSTROM_PER_BOHR),
        "nuclear_charges": None if charges == numbers else np.array(charges),
    }


def _element(label: bytes, charge: float) -> float:
    """The Z column, unless the label shows that an ECP's core was taken off it."""
    try:
        labelled = atomic_number(label.decode(errors="replace"))
    except InputError:
        return charge
    return labelled if charge and labelled - charge in _CORE_SIZES else charge


def _pure_momenta(sections: dict[str, tuple[int, int]]) -> frozenset[int]:
    tags = {
        "5d": {2} if "10f" in sections else {2, 3},
        "5d7f": {2, 3},
        "5d10f": {2},
        "7f": {3},
        "9g": {4, 5, 6},
    }
    return frozenset(momentum for tag, momenta in tags.items() if tag in sections for momentum in momenta)


@lru_cache(maxsize=8)
def _basis(section: bytes, pure: frozenset[int], n_listed: int, n_atoms: int) -> Basis:
    """The shells as written. Where the tags contradict the length of the orbitals, the length decides."""
    shells = _shells(section, n_atoms)
    options = [
        Basis.from_shells(shell._replace(pure=shell.momentum in momenta) for shell in shells)
        for momenta in (pure, range(2, len(SHELL_LETTERS)), ())
    ]
    if exact := [basis for basis in options if basis.n_functions == n_listed]:
        return exact[0]
    if options[0].n_functions < n_listed:
        raise InputError(
            f"an orbital has {n_listed} coefficients, but [GTO] has {options[0].n_functions} functions",
            _DAMAGED,
        )
    return options[0]  # zero coefficients may be left out


def _shells(section: bytes, n_atoms: int) -> list[Shell]:
    rows = [(number, words) for number, line in enumerate(section.split(b"\n"), 1) if (words := line.split())]
    rows = [row for row in rows if row[0] > 1]  # the rest of the [GTO] line
    shells: list[Shell] = []
    atom, at = -1, 0
    while at < len(rows):
        number, words = rows[at]
        at += 1
        if words[0].isdigit() and 1 <= int(words[0]) <= n_atoms:
            atom = int(words[0]) - 1
            continue
        letters = words[0].lower().decode(errors="replace")
        size = int(words[1]) if len(words) > 1 and words[1].isdigit() else 0
        if atom < 0 or letters not in ("sp", *SHELL_LETTERS) or not 0 < size <= LIMITS["primitives in a shell"]:
            raise InputError("[GTO] needs an atom's number or a shell such as 's 3 1.0' here", _DAMAGED, line=number)
        try:
            text = b" ".join(word for _, row in rows[at : at + size] for word in row)
            table = parse_floats(text, count=size * (1 + len(letters))).reshape(size, -1)
            scale = parse_floats(words[2], count=1)[0] if len(words) > 2 else 1.0
        except InputError as error:
            raise InputError(f"in this shell, {error.problem}", _DAMAGED, line=number) from None
        exponents = table[:, 0] * (scale or 1.0) ** 2
        shells += [
            Shell(atom, SHELL_LETTERS.index(c), False, exponents, table[:, 1 + i]) for i, c in enumerate(letters)
        ]
        at += size
    return shells


def _orbitals(data: bytes, start: int, stop: int) -> tuple[np.ndarray, list[dict[bytes, bytes]]]:
    """Coefficients [listed ao, orbital], and each orbital's "key= value" lines."""
    headers, spans = _split_orbitals(data, start, stop)
    if not spans or len(headers) != len(spans):
        raise InputError("[MO] ends without an orbital's coefficients", _DAMAGED, line=line_at(data, stop))
    try:  # all at once, each orbital opened by the pair (0, 0)
        numbers = parse_floats(b"\n0 0\n".join([b"", *(data[a:b] for a, b in spans)]))
    except InputError:
        numbers = np.ones(1)
    opens = numbers[::2] == 0
    if len(numbers) % 2 or opens.sum() != len(spans) or numbers[1::2][opens].any():
        for a, b in spans:  # one by one, to name the line
            if (values := parse_floats(data, a, b)).size % 2 or not values[::2].all():
                problem = "an orbital's lines must each hold an index from 1 and a value"
                raise InputError(problem, _DAMAGED, line=line_at(data, a) + 1)
    indices, values = numbers[::2][~opens], numbers[1::2][~opens]
    if (indices != np.rint(indices)).any() or indices.min() < 1:
        raise InputError("[MO] has an AO index that is not a positive whole number", _DAMAGED)
    n_listed = check_count("basis functions", int(indices.max()))
    if len(spans) > 2 * n_listed:
        raise InputError(f"[MO] has {len(spans)} orbitals over only {n_listed} functions", _DAMAGED)
    coefficients = np.zeros((n_listed, len(spans)))
    coefficients[indices.astype(np.intp) - 1, np.cumsum(opens)[~opens] - 1] = values
    return coefficients, headers


def _split_orbitals(data: bytes, start: int, stop: int) -> tuple[list[dict[bytes, bytes]], list[tuple[int, int]]]:
    """Each orbital's header, and the span of its coefficients."""
    headers = []
    spans: list[tuple[int, int]] = []
    equals = data.find(b"=", start, stop)
    while equals >= 0:
        block = _HEADER_LINES.match(data, max(start, data.rfind(b"\n", start, equals) + 1), stop)
        assert block is not None
        if spans:
            spans[-1] = (spans[-1][0], block.start())
        headers.append({key.lower(): value.strip() for key, value in _KEY_VALUE.findall(block[0])})
        if block.end() < stop:
            spans.append((block.end(), stop))
        equals = data.find(b"=", block.end(), stop)
    return headers, spans
