"""Outputs that are recognised only to say why they cannot be analysed, and what can be done instead."""

import re

from gpuexc.readers.folder import FileKind

_INSTEAD = "Write each state's natural orbitals to a Molden file, or pass the amplitudes to gpuexc.from_arrays"


def _output(program: str, banner: bytes, advice: str = _INSTEAD) -> FileKind:
    pattern = re.compile(banner)
    return FileKind(f"an output of {program}", lambda head: pattern.search(head.lower) is not None, advice)


KINDS = {
    "psi4-log": _output("Psi4", rb"psi4: an open-source ab initio"),
    "dalton-log": _output("Dalton", rb"dalton - an electronic structure program"),
    "molpro-log": _output("Molpro", rb"\*\*\* +program system molpro"),
    "jaguar-log": _output("Jaguar", rb"\| +jaguar version"),
    "adf-log": _output("ADF", rb"amsterdam (density functional|modeling suite)", "Slater functions are not supported"),
}
