"""The compiled twin of `numbers.parse_floats`, for well-formed text. Both give the same bits."""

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
    if count and len(text) == _FIELD * count + -(-count // _FIELDS_IN_LINE) and _scan_fields(text, _POWERS, out):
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


@kernel()
def _scan_fields(text: np.ndarray, powers: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out` from Fortran's 5E16.8, as in fchk files, and say whether all of the text had that form.

    Every character has its place, so there is no branch to mispredict.
    """
    at, faults, in_line = 0, np.int64(0), 0
    for index in range(len(out)):
        mantissa, power = np.int64(0), np.int64(0)
        for place in (2, 4, 5, 6, 7, 8, 9, 10, 11):
            digit = np.int64(text[np.uint64(at + place)]) - 48
            faults |= (digit | (9 - digit)) >> 8
            mantissa = mantissa * 10 + digit
        for place in (14, 15):
            digit = np.int64(text[np.uint64(at + place)]) - 48
            faults |= (digit | (9 - digit)) >> 8
            power = power * 10 + digit
        sign, power_sign = np.int64(text[np.uint64(at + 1)]), np.int64(text[np.uint64(at + 13)])
        faults |= (text[np.uint64(at)] ^ 32) | (text[np.uint64(at + 3)] ^ 46) | (text[np.uint64(at + 12)] ^ 69)
        faults |= (sign - 32) * (sign - 45) | (power_sign - 43) * (power_sign - 45)
        if faults:
            return False
        row = np.uint64(_MAX_POWER - 8 + (44 - power_sign) * power)
        out[index] = _scale(mantissa, powers[row, 0], powers[row, 1]) * (1 - 2 * (sign & 1))
        at, in_line = at + _FIELD, in_line + 1
        if in_line == _FIELDS_IN_LINE or index == len(out) - 1:
            faults |= text[np.uint64(at)] ^ 10
            at, in_line = at + 1, 0
    return faults == 0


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
