"""The compiled twin of `numbers.parse_floats`, for well-formed text. Both give the same bits."""

import sys
from fractions import Fraction

import numpy as np

from gpuexc.backends.jit import kernel

_MAX_POWER = 250
_MAX_DIGITS = 18
_FIELD, _FIELDS_IN_LINE = 16, 5


def _powers_of_ten() -> np.ndarray:
    """Each power of ten as an unevaluated sum of two doubles."""
    exact = [Fraction(10) ** power for power in range(-_MAX_POWER, _MAX_POWER + 1)]
    return np.array([(float(value), float(value - Fraction(float(value)))) for value in exact])


_POWERS = _powers_of_ten()


def parse_plain(data: bytes, start: int, stop: int, count: int | None) -> np.ndarray | None:
    """The numbers in data[start:stop], or None if anything there is unusual."""
    stop = max(start, min(stop, len(data)))
    most = (stop - start + 1) // 2
    out = np.empty(most if count is None else min(count, most))
    text = np.frombuffer(data, np.uint8, stop - start, start)
    if len(out) == count and count and _parse_fields(text, out):
        return out
    found = _scan(text, _POWERS, out)
    return None if found < 0 else out if found == len(out) else out[:found].copy()


@kernel(inline=True)
def _halves(value: float) -> tuple[float, float]:
    scaled = value * 134217729.0
    high = scaled - (scaled - value)
    return high, value - high


@kernel(inline=True)
def _scale(mantissa: int, high: float, low: float) -> float:
    """mantissa * (high + low), carried in about 100 bits and rounded once (Dekker's product)."""
    whole = float(mantissa)
    product = whole * high
    a, b = _halves(whole)
    c, d = _halves(high)
    error = ((a * c - product) + a * d + b * c) + b * d
    return product + (error + whole * low + float(mantissa - np.int64(whole)) * high)


def _parse_fields(text: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out` from Fortran's 5E16.8, as in fchk files, and say whether all of the text had that form."""
    lines, rest = divmod(len(out), _FIELDS_IN_LINE)
    width = _FIELD * _FIELDS_IN_LINE
    if len(text) != _FIELD * len(out) + lines + bool(rest) or sys.byteorder != "little":
        return False
    rows, fields = text[: lines * (width + 1)].reshape(lines, width + 1), np.empty(_FIELD * len(out), np.uint8)
    fields[: lines * width].reshape(lines, width)[:] = rows[:, :width]
    fields[lines * width :] = text[lines * (width + 1) : -1]
    return bool(text[-1] == 10 and (rows[:, width] == 10).all() and _scan_fields(fields.view(np.int64), _POWERS, out))


@kernel()
def _scan_fields(words: np.ndarray, powers: np.ndarray, out: np.ndarray) -> bool:
    """Each field is the two words " -1.2345" and "6789E-01". Eight digits are checked and summed at once."""
    faults = 0
    for index in range(len(out)):
        head, tail = words[2 * index], words[2 * index + 1]
        decimals = ((head >> 32) & 0xFFFFFFFF | (tail << 32)) ^ 0x3030303030303030
        others = ((head >> 16) & 0xFF | (tail >> 40) & 0xFFFF00) ^ 0x303030  # the first digit, and the power's two
        sign, power_sign = (head >> 8) & 0xFF, (tail >> 40) & 0xFF
        faults |= (decimals | (decimals + 0x0606060606060606) | others | (others + 0x060606)) & ~0x0F0F0F0F0F0F0F0F
        faults |= (head & 0xFF0000FF) ^ 0x2E000020 | ((tail >> 32) & 0xFF) ^ 69
        faults |= (sign - 32) * (sign - 45) | (power_sign - 43) * (power_sign - 45)
        if faults:
            return False
        decimals = (decimals * 10 + (decimals >> 8)) & 0x00FF00FF00FF00FF
        decimals = (decimals * 100 + (decimals >> 16)) & 0x0000FFFF0000FFFF
        mantissa = ((decimals * 10000 + (decimals >> 32)) & 0xFFFFFFFF) + (others & 0xFF) * 100_000_000
        row = np.uint64(_MAX_POWER - 8 + (44 - power_sign) * (((others >> 8) & 0xFF) * 10 + (others >> 16)))
        out[index] = _scale(mantissa, powers[row, 0], powers[row, 1]) * (1 - 2 * (sign & 1))
    return True


@kernel()
def _scan(text: np.ndarray, powers: np.ndarray, out: np.ndarray) -> int:
    """Fill `out` and return the count, or -1. Unsigned indices spare the checks for wrap-around."""
    size, one = np.uint64(len(text)), np.uint64(1)
    at, count = np.uint64(0), 0
    while True:
        while at < size and (text[at] == 32 or text[at] == 10 or text[at] == 9):
            at += one
        if at == size:
            return count
        if count == len(out):
            return -1
        negative = text[at] == 45
        at += np.uint64(negative | (text[at] == 43))
        mantissa, exponent, first = 0, 0, at
        while at < size and 48 <= text[at] <= 57:
            mantissa = mantissa * 10 + (text[at] - 48)
            at += one
        digits = np.int64(at - first)
        if at < size and text[at] == 46:
            at += one
            first = at
            while at < size and 48 <= text[at] <= 57:
                mantissa = mantissa * 10 + (text[at] - 48)
                at += one
            exponent = -int(np.int64(at - first))
            digits -= exponent
        if digits == 0 or digits > _MAX_DIGITS:
            return -1
        has_exponent = at < size and (text[at] | 33) == 101  # any of d, D, e, E
        if has_exponent:
            at += one
            down = at < size and text[at] == 45
            at += np.uint64(at < size and (text[at] == 45 or text[at] == 43))
            power, first = 0, at
            while at < size and 48 <= text[at] <= 57:
                power = power * 10 + (text[at] - 48)
                at += one
            if at == first or at - first > 3:
                return -1
            if at < size and text[at] == 46:  # the next field's "0." follows with no blank
                if at - first != 3 or power % 10:
                    return -1
                power //= 10
                at -= one
            exponent += -power if down else power
        if at < size and text[at] > 32 and not (has_exponent and (text[at] == 45 or text[at] == 48)):
            return -1
        if abs(exponent) > _MAX_POWER:
            return -1
        value = _scale(mantissa, powers[exponent + _MAX_POWER, 0], powers[exponent + _MAX_POWER, 1])
        out[count] = -value if negative else value
        count += 1
