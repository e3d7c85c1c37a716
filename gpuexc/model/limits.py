"""Sizes past which an input is refused before anything is allocated for it."""

from gpuexc.model.errors import InputError

LIMITS = {
    "atoms": 20_000,
    "basis functions": 30_000,
    "primitives in a shell": 100,
    "states": 5_000,
    "numbers in one array": 2_000_000_000,
    "bytes in a text file": 8_000_000_000,
}
MAX_ANGULAR_MOMENTUM = 6
#: A compressed file may grow to the larger of these: real outputs shrink by 3 to 50 times.
MAX_COMPRESSION_RATIO = 300
ALWAYS_DECOMPRESSED_BYTES = 100_000_000


def check_count(what: str, count: int) -> int:
    """Return `count` if it is within the limit for `what`, a key of LIMITS."""
    if not 0 <= count <= LIMITS[what]:
        raise InputError(
            f"it claims {count:,} {what}, outside the limit of 0 to {LIMITS[what]:,}",
            "The input is probably damaged; write it again",
        )
    return count
