"""A user's CSV table that says where each frame stands in its trajectory."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

from gpuexc.model.errors import InputError, blame, warn
from gpuexc.readers.parsing.text import read_text

_COLUMNS = ("source", "frame", "trajectory", "time", "active")
_BLANKS = ("", "nan", "na")  # as NumPy and R write a missing value
_FORM = "The header needs `source` or `frame`, and any of trajectory, time (fs) and active"


class Row(NamedTuple):
    line: int
    source: str
    frame: int | None
    trajectory: str | None
    time: float | None
    active: int | str | None


def read_timeline(path: Path) -> list[Row]:
    with blame(path):
        lines = read_text(path, has_names=True).split("\n")
        start, delimiter, columns = _header(lines)
        absent = [name for name in ("trajectory", "time", "active") if name not in columns]
        if absent and (unused := [name for name in columns if name and name not in _COLUMNS]):
            warn(f"{path}: the column {unused[0][:30]!r} is not used, and there is no column {' or '.join(absent)}")
        reader = csv.reader([f"{line}\n" for line in lines[start + 1 :]], delimiter=delimiter, skipinitialspace=True)
        rows = []
        try:
            for cells in reader:
                line, cells = start + 1 + reader.line_num, [cell.strip() for cell in cells]
                if not any(cells) or cells[0].startswith("#") or [_name(c) for c in cells] == columns:
                    continue
                if any(cells[len(columns) :]):
                    raise InputError(
                        f"the row has more cells than the header's {len(columns)}",
                        "Quote cells that hold the separator",
                        line=line,
                    )
                rows.append(_row(line, dict(zip(columns, cells, strict=False)), delimiter))
        except csv.Error as error:
            raise InputError(f"it is not a CSV table ({error})", _FORM, line=start + 1 + reader.line_num) from None
        if not rows:
            raise InputError("the table has no rows", _FORM)
    return rows


def _name(cell: str) -> str:
    return re.sub(r"[\s_/]*[(\[]?fs[)\]]?$", "", cell.strip().strip('"').lower())


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The header's index, its separator and its names. A title may stand above it."""
    for index, line in enumerate(lines[:20]):
        for delimiter in ",;\t| ":
            names = [
                _name(cell)
                for cell in next(
                    csv.reader([line[:10000].replace("\0", "")], delimiter=delimiter, skipinitialspace=True), []
                )
            ]
            known = [name for name in names if name in _COLUMNS]
            if {"source", "frame"} & set(known) and {"trajectory", "time", "active"} & set(known):
                if len(set(known)) < len(known):
                    raise InputError("a column is named twice", _FORM, line=index + 1)
                if other := [name for name in names if name.startswith("time") and name != "time"]:
                    raise InputError(
                        f"the column {other[0]!r} is not understood", "Name it `time`, in fs", line=index + 1
                    )
                return index, delimiter, names
    raise InputError("no header row was found", _FORM)


def _row(line: int, cells: dict[str, str], delimiter: str) -> Row:
    def number(column: str) -> float | None:
        text = cells.get(column, "")
        if text.lower() in _BLANKS:
            return None
        plain = text if delimiter == "," else text.replace(",", ".")
        if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", plain) or math.isinf(float(plain)):
            raise InputError(f"{column} is {text[:30]!r}, not a number", "Write it like 12.5", line=line)
        return float(plain)

    def count(column: str) -> int | None:
        value = number(column)
        if value is not None and (value < 0 or value != round(value)):
            raise InputError(f"{column} is {value:g}, not a whole number from 0", line=line)
        return None if value is None else round(value)

    label = cells.get("active", "").upper()
    active = label if re.fullmatch(r"[SDTQ][0-9]{1,4}", label) else count("active")
    return Row(line, cells.get("source", ""), count("frame"), cells.get("trajectory") or None, number("time"), active)
