"""Numbers in bulk, as Fortran programs write them."""

import re

import numpy as np

from gpuexc.backends.jit import is_large_job
from gpuexc.model.errors import InputError
from gpuexc.model.limits import check_count
from gpuexc.readers.parsing.text import line_at

_WORTH_COMPILING = 30_000_000  # bytes
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_FULL_FIELD = re.compile(rb"\s*([-0]\.\d+[eE][-+]\d\d)[-0]\.")
_RUN_TOGETHER = re.compile(
    # A three-digit exponent drops its letter (1.5-100); full fields drop the blank before a sign.
    rb"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d{1,3}?)(?=0?\.|[-+]|$)|([-+]\d{3})(?![.\d]))?"
)


def parse_floats(data: bytes, start: int = 0, stop: int | None = None, count: int | None = None) -> np.ndarray:
    """All numbers in data[start:stop]. Pass the whole file, so that an error can give its line.

    Takes D exponents and fields that run together ("0.1D+00-.2D+00"). If `count` is given, there
    must be exactly that many. Anything that is not a finite number is an InputError.
    """
    stop = len(data) if stop is None else stop
    if count is not None:
        check_count("numbers in one array", count)
    values = None
    if is_large_job() or stop - start > _WORTH_COMPILING:
        from gpuexc.readers.parsing.numbers_compiled import parse_plain

        values = parse_plain(data, start, stop, count)
    if values is None:
        values = _parse(data, start, stop)
    if count is not None and len(values) != count:
        raise InputError(
            f"{count:,} numbers should follow, but there are {len(values):,}",
            "The file is cut short or damaged; write or copy it again",
            line=line_at(data, start),
        )
    return values


def _parse(data: bytes, start: int, stop: int) -> np.ndarray:
    text = data[start:stop].translate(_FORTRAN_EXPONENTS)
    if b"_" not in text:  # Python would read 1_0 as 10
        if (values := _full_fields(text)) is not None:
            return values
        for attempt in range(2):
            spaced = text.replace(b"-", b" -").replace(b"e -", b"e-").replace(b"E -", b"E-") if attempt else text
            if attempt and re.search(rb"\d-\d{3}(?![.\d])", text):
                break
            try:
                values = np.array(spaced.split(), dtype=np.float64)
            except ValueError:
                continue
            if np.isfinite(values).all():
                return values
    return np.array([value for word in re.finditer(rb"\S+", text) for value in _split_word(word, data, start)])


def _full_fields(text: bytes) -> np.ndarray | None:
    """Fields of one width that fill their lines, each like 0.25e+00 or -.25e+00; None for anything else."""
    if not (first := _FULL_FIELD.match(text)):
        return None
    width, lines = len(first[1]), text.split()
    if any(length % width for length in set(map(len, lines))):
        return None
    joined = b"".join(lines)
    if joined[::width].strip(b"0-") or joined[1::width].strip(b".") or joined[width - 4 :: width].strip(b"eE"):
        return None
    try:
        values = np.frombuffer(joined, f"S{width}").astype(np.float64)
    except ValueError:
        return None
    return values if b"\0" not in joined and not joined[width - 3 :: width].strip(b"+-") else None


def _split_word(word: re.Match[bytes], data: bytes, offset: int) -> list[float]:
    values, position = [], 0
    while position < len(word[0]):
        number = _RUN_TOGETHER.match(word[0], position)
        # Without a sign or an exponent between them, nothing says where one field ends.
        clear = number and (not position or word[0][position] in b"+-" or b"e" in word[0][:position][-5:].lower())
        value = float(number[1] + b"e" + (number[2] or number[3] or b"0")) if number and clear else np.nan
        if number is None or not np.isfinite(value):
            shown = data[offset + word.start() : offset + word.end()][:40].decode(errors="replace")
            raise InputError(
                f"{shown!r} is not a finite number",
                "The calculation failed or the file is damaged; write it again",
                line=line_at(data, offset + word.start()),
            )
        values.append(value)
        position = number.end()
    return values
