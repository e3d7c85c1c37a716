"""Q-Chem formatted checkpoint files."""

import re

import numpy as np

from gpuexc.model.errors import InputError
from gpuexc.model.frame import Frame
from gpuexc.model.units import EV_PER_HARTREE
from gpuexc.readers.amplitudes import channel_from_ao
from gpuexc.readers.fchk import Fchk, is_fchk
from gpuexc.readers.folder import Calculation, FileKind, Folder

KINDS = {"qchem-fchk": FileKind("a Q-Chem fchk file", is_fchk)}

_ADC_LABEL = re.compile(r"(singlet|triplet)\S*\s+(\S+)\s+(\S+)\s+Transition DM", re.IGNORECASE)


def find(folder: Folder) -> list[Calculation]:
    return [Calculation.of(__name__, 80, fchk=path) for path in folder.of_kind("qchem-fchk")]


def load(calculation: Calculation, initial_state: int) -> Frame:
    fchk = Fchk(calculation.main)
    states = [(match, record) for record in fchk.records if (match := _ADC_LABEL.fullmatch(record.label))]
    if not states:
        raise InputError("it holds no transition densities", "Run Q-Chem with STATE_ANALYSIS = TRUE and GUI = 2")
    # Stored as [electron, hole] and summed over spin.
    matrices = np.stack([fchk.square(record).T for _, record in states]) / np.sqrt(2)
    strengths = np.array([float(match[3]) for match, _ in states])
    return Frame(
        **fchk.molecule(),
        energies=np.array([float(match[2]) for match, _ in states]) * EV_PER_HARTREE,
        multiplicities=np.array([1 if match[1].lower() == "singlet" else 3 for match, _ in states]),
        channels=(channel_from_ao("both", matrices, fchk.symmetric("Overlap Matrix"), fchk.orbitals()),),
        f_program=np.where(strengths < 0, np.nan, strengths),
        program="Q-Chem",
        method="ADC",
    )
