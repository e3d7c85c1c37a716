"""ORCA: the .cis file with orbitals from a Molden file."""

from gpuexc.model.errors import InputError
from gpuexc.model.frame import Frame
from gpuexc.model.units import EV_PER_HARTREE
from gpuexc.readers.amplitudes import check_norms
from gpuexc.readers.folder import Calculation, FileKind, Folder
from gpuexc.readers.molden import read_molden
from gpuexc.readers.orca_cis import is_cis, read_cis

KINDS = {"orca-cis": FileKind("an ORCA .cis file", is_cis)}


def find(folder: Folder) -> list[Calculation]:
    return [
        Calculation.of(__name__, 80, cis=path, molden=folder.companion(path, "molden"))
        for path in folder.of_kind("orca-cis")
    ]


def load(calculation: Calculation, initial_state: int) -> Frame:
    cis = read_cis(calculation.main)
    if (path := calculation.get("molden")) is None:
        raise InputError("the orbitals are missing", "Run `orca_2mkl NAME -molden` and keep its file beside this one")
    molden = read_molden(path)
    unrestricted = len(cis.windows) == 2
    channels = cis.channels([molden.orbitals(beta) for beta in (False, True)[: len(cis.windows)]])
    check_norms(channels)
    return Frame(
        **molden.molecule,
        energies=cis.energies * EV_PER_HARTREE,
        multiplicities=cis.multiplicities,
        reference_multiplicity=abs(cis.windows[0][1] - cis.windows[1][1]) + 1 if unrestricted else 1,
        channels=channels,
        program="ORCA",
        method="TDA" if cis.y is None else "full response",
    )
