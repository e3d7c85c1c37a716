"""Molden files, which other readers take their orbitals from."""

from gpuexc.readers.folder import FileKind, Head


def _is_molden(head: Head) -> bool:
    return b"[molden format]" in head.lower or (b"[atoms]" in head.lower and b"[gto]" in head.lower)


KINDS = {
    "molden": FileKind("a Molden file", _is_molden, "Keep the amplitudes beside it: ORCA's .cis file, for example")
}
