"""Site energies: a value, or a file of values, in 1/cm, eV or nm."""

import re
from pathlib import Path

import numpy as np

from gpuexc.model.errors import InputError, blame
from gpuexc.model.units import WAVENUMBER_PER_EV
from gpuexc.readers.structures.rows import check_widths, is_number, number, read_table

_FORM = "A file of site energies has `energy` or `site energy` on each line, under a header such as `site eV`"
_UNIT = r"(?P<wavenumber>1/cm|/cm|cm\^?\(?-1\)?|cm⁻¹)|(?<![a-z])(?P<ev>ev)(?![a-z])|(?<![a-z])(?P<nm>nm)(?![a-z])"
#: In 1/cm. A value outside is in another unit, or is relative to some zero.
_LOWEST, _LOWEST_WITHOUT_UNIT, _HIGHEST = 500, 3000, 1e7


def to_wavenumbers(values: np.ndarray, unit: str | None, lines: list[int] | None = None) -> np.ndarray:
    """Convert and check. Without a unit the values must be plausible in 1/cm."""
    with np.errstate(all="ignore"):
        converted = 1e7 / values if unit == "nm" else values * (WAVENUMBER_PER_EV if unit == "ev" else 1.0)
    bad = ~((converted >= (_LOWEST if unit else _LOWEST_WITHOUT_UNIT)) & (converted <= _HIGHEST))
    if bad.any():
        index = int(np.argmax(bad))
        raise InputError(
            f"{values.flat[index]:g} is not an excitation energy in {dict(ev='eV', nm='nm').get(unit or '', '1/cm')}",  # noqa: C408
            "Give absolute energies, and name the unit (1/cm, eV or nm) after a single value or in a file's header",
            line=lines[index] if lines else None,
        )
    return converted


def parse_energy(text: str) -> float | None:
    """In 1/cm, from text such as "12500", "1.55 eV" or "800nm". None if it is no such text."""
    match = re.fullmatch(rf"\s*(\S+?)\s*(?:{_UNIT})?\s*", text.lower())
    if not match or not is_number(match[1]):
        return None
    return float(to_wavenumbers(np.array([number(match[1])]), match.lastgroup)[0])


def read_energies(path: Path) -> tuple[list[str] | None, np.ndarray]:
    """The names in the first column, if there are several, and the energies in 1/cm."""
    with blame(path):
        table = read_table(path, "site energies", _FORM)
        rows = table.rows
        width = check_widths(rows, _FORM)
        columns = [k for k, name in enumerate(table.header or []) if k and "energ" in name.lower()]
        if width > 2 and len(columns) != 1:
            raise InputError(f"it has {width} columns, and no header that calls one of them energy", _FORM)
        column = columns[0] - 1 if width > 2 else -1
        units = {match.lastgroup for match in re.finditer(_UNIT, "\n".join(table.preamble).lower())}
        if len(units) > 1:
            raise InputError("the lines above the table name more than one unit", "Leave only that of the energies")
        # Every number is read, so that a row with an empty cell cannot shift its columns.
        values = np.array([[number(cell, row.line) for cell in row.cells[width > 1 :]][column] for row in rows])
        unit = next(iter(units), None)
        # A remark such as "fitted to the 800 nm band" must not turn wavenumbers into wavelengths.
        if unit == "nm" and values.max() >= _LOWEST_WITHOUT_UNIT:
            raise InputError(
                f"the lines above the table mention nm, but {values.max():g} looks like 1/cm",
                "Give the energies in 1/cm, and name only that unit",
            )
        if unit is None and re.search(r"(?<![a-z])mev(?![a-z])", "\n".join(table.preamble).lower()):
            raise InputError(
                "the lines above the table mention meV", "Give the energies in 1/cm, eV or nm, and say which"
            )
        energies = to_wavenumbers(values, unit, [row.line for row in rows])
    # A spreadsheet may have turned the name 371 into 371.0.
    return [re.sub(r"^(\d+)\.0+$", r"\1", row.cells[0]) for row in rows] if width > 1 else None, energies
