"""Small tables of names and numbers, as people and spreadsheets write them."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from gpuexc.model.errors import InputError
from gpuexc.readers.parsing.text import read_text
from gpuexc.readers.registry import describe

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][-+]?[0-9]+)?", re.IGNORECASE)
_FAILED_NUMBER = re.compile(r"[-+(]?[.,]?\d(?!/cm).*|[-+]?(nan|inf\w*)|n/?a|null|none|#.*|\W*", re.IGNORECASE)
_NAME_HEADS = ("name", "atomname", "sitename", "element", "symbol", "atom", "site", "label", "residue", "pigment")
_COMMENT = re.compile(r"(?:^|(?<=\s))[#!](?![A-Z/0]{3,}[!?]|N/A)")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    #: The lines above the data, comments among them.
    preamble: list[str]
    #: Column names, if a line above the data has one for each column.
    header: list[str] | None
    #: Under a header that has a column of names, that one comes first and other text is left out.
    rows: list[Row]
    #: The number that each column has in the file, from 1.
    places: list[int]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def number(cell: str, line: int | None = None) -> float:
    """A finite number, with a decimal point or comma, and an exponent in E or Fortran's D."""
    value = float(cell.lower().replace(",", ".").replace("d", "e")) if is_number(cell) else math.nan
    if not abs(value) < 1e15:
        problem = f"{cell[:30]!r} is not a usable number" if cell else "a number is missing"
        raise InputError(problem, "Write numbers like -0.125 or 1.2e-3", line=line)
    return value


def split_cells(text: str) -> list[str]:
    """At semicolons or tabs if there are any, else at commas or spaces. "0,5 1,5" holds decimal commas."""
    text = text.strip(" ")
    words = text.split()
    if ";" in text:
        cells = text.split(";")
    elif "," in text and not (len(words) > 1 and all(is_number(w) and w.strip(",") == w for w in words if "," in w)):
        cells = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', text) if "\t" not in text else re.split(r",?\t", text)
    else:
        cells = (
            text.split("\t") if any(" " in cell.strip() for cell in text.split("\t")[:1]) and "\t" in text else words
        )
    cells = [cell.strip().strip('"').strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return cells


def check_last_number(ending: str, line: int) -> None:
    """Refuse text that stops inside a number: no line end, and fewer decimals than the lines before."""
    if ending[-1:].isspace():
        return
    found = [re.search(r"\.(\d*)\s*$", text) for text in ending.split("\n")[-5:]]
    *before, last = (len(match[1]) if match else 0 for match in found)
    if len(before) >= 3 and len(set(before[-3:])) == 1 and before[-1] > max(last, 2):
        raise InputError(
            "the file seems to be cut short in its last number",
            "Copy it again; if it is whole, end the line",
            line=line,
        )


def read_table(path: Path, wanted: str, form: str) -> Table:
    """`wanted` names the content, such as "charges", and `form` tells how to write it."""
    if path.is_file() and (kind := describe(path)):
        raise InputError(f"it is {kind}, not a table of {wanted}", form, path)
    text = read_text(path)
    if "\0" in text:
        raise InputError(f"it is a binary file, not a table of {wanted}", form, path)
    above: list[tuple[Row, bool]] = []
    preamble: list[str] = []
    rows: list[Row] = []
    for line, whole in enumerate(text.split("\n"), 1):
        data, *comment = _COMMENT.split(whole.lstrip('"') if whole.startswith('"#') else whole, maxsplit=1)
        cells = split_cells(data)
        if rows or (cells and _starts_the_data(cells, above[-1][0].cells if above else [])):
            rows += [Row(line, cells)] if cells else []
        elif cells or comment:
            preamble.append(whole)
            above.append((Row(line, cells or split_cells(comment[0].lstrip("#!"))), not cells))
    if not rows:
        raise InputError(f"it holds no table of {wanted}", form, path)
    width = max(len(row.cells) for row in rows)
    for row, is_comment in above:
        if not is_comment and _is_damaged_row(row.cells, width):
            raise InputError(
                f"{' '.join(row.cells)[:60]!r} is neither a complete row nor a header",
                "Correct it, or start the line with # if it is a title",
                path,
                row.line,
            )
    check_last_number(text[-2000:], rows[-1].line)
    headers = [row.cells for row, _ in reversed(above) if len(row.cells) == width]
    header = min(headers, key=lambda cells: _name_column(cells) is None, default=None)
    if header is None or (first := _name_column(header)) is None:
        return Table(preamble, header, rows, list(range(1, width + 1)))
    padded = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    kept = [first, *(k for k in range(width) if k != first and any(_NUMBER.match(cells[k]) for cells in padded))]
    rows = [Row(row.line, [cells[k] for k in kept]) for row, cells in zip(rows, padded, strict=True)]
    return Table(preamble, [header[k] for k in kept], rows, [k + 1 for k in kept])


def _name_column(header: list[str]) -> int | None:
    words = [re.sub(r"[\W_]", "", cell.lower()) for cell in header]
    return next((words.index(word) for word in _NAME_HEADS if word in words), None)


def _starts_the_data(cells: list[str], line_above: list[str]) -> bool:
    if 1 < len(cells) <= len(line_above) and _name_column(line_above) is not None:
        return any(map(_NUMBER.match, cells))
    return is_number(cells[-1]) and all(map(is_number, cells[1:]))


def _is_damaged_row(cells: list[str], width: int) -> bool:
    """A first row with a bad or missing number must not pass as a title."""
    if len(cells) > width + 2 or _name_column(cells) is not None:
        return False
    values = cells[1:] if width > 1 else cells
    if width > 1 and re.fullmatch(r"[A-Z0-9][A-Z0-9'*]{0,3}|[A-Z][a-z]", cells[0]) and len(cells) <= width:
        return True
    return any(re.search(r"\d[.,]\d", cell) for cell in values) or any(map(_FAILED_NUMBER.fullmatch, values[:1]))


def check_widths(rows: list[Row], form: str) -> int:
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"it has {len(row.cells)} column(s), but line {rows[0].line} has {width}", form, line=row.line
            )
    return width
