"""The few BSON types that ORCA writes. The usual library comes only as part of a database client."""

import struct
from typing import Any

from gpuexc.model.errors import InputError

_LENGTH = struct.Struct("<i")
_SCALARS = {0x01: struct.Struct("<d"), 0x08: struct.Struct("<?"), 0x10: _LENGTH, 0x12: struct.Struct("<q")}
_STRING, _DOCUMENT, _ARRAY, _NULL = 0x02, 0x03, 0x04, 0x0A


def decode_bson(data: bytes) -> dict[str, Any]:
    try:
        return _document(data, 0)[0]
    except (ValueError, IndexError, struct.error, RecursionError):
        raise InputError("the BSON data are cut short or damaged", "Write it again with orca_2json") from None


def _document(data: bytes, at: int) -> tuple[dict[str, Any], int]:
    """The members, and the offset after them."""
    stop = at + _LENGTH.unpack_from(data, at)[0]
    members: dict[str, Any] = {}
    at += _LENGTH.size
    while kind := data[at]:
        end = data.index(0, at + 1)
        name, at = data[at + 1 : end].decode(), end + 1
        value: Any = None
        if scalar := _SCALARS.get(kind):
            value, at = scalar.unpack_from(data, at)[0], at + scalar.size
        elif kind == _STRING and (length := _LENGTH.unpack_from(data, at)[0]) > 0:
            value, at = data[at + 4 : at + 3 + length].decode(errors="replace"), at + 4 + length
        elif kind in (_DOCUMENT, _ARRAY):
            value, at = _document(data, at)
            value = list(value.values()) if kind == _ARRAY else value
        elif kind != _NULL:
            raise ValueError(kind)
        members[name] = value
    if at + 1 != stop:
        raise ValueError(stop)
    return members, stop
