"""TheoDORE 2.5.0, called as a library in this warm process, with all its printing and file output off."""

import contextlib
import io
import logging
from pathlib import Path
from typing import Any

import numpy as np
from theodore import fchk_parser, input_options, lib_mo, lib_tden

import gpuexc

#: Our names for its descriptors.
COLUMNS = {"Om": "omega", "CT": "ct", "PR": "pr", "POS": "pos", "COH": "coh", "PRNTO": "pr_nto"}

fchk_parser.MO_set_fchk.write_molden_file = lambda *_, **__: None
logging.disable(logging.WARNING)


def _options(fragments: list[list[int]], partition: str, **more: Any) -> Any:
    options = input_options.tden_ana_options("absent", check_init=False)
    formula = {"mulliken": 1, "lowdin": 2}[partition]
    settings = {"at_lists": fragments, "Om_formula": formula, "jmol_orbitals": False, "molden_orbitals": False}
    for key, value in (settings | more).items():
        options[key] = value
    return options


def _describe(analysis: Any) -> np.ndarray:
    analysis.compute_all_OmAt()
    analysis.compute_all_OmFrag()
    analysis.compute_all_NTO()
    states = sorted(analysis.state_list, key=lambda state: state["exc_en"])
    return np.array([[analysis.ret_prop_val(name, state) for name in COLUMNS] for state in states], dtype=float)


def prepare(frame: gpuexc.Frame) -> tuple[Any, ...]:
    """A frame in TheoDORE's layout, as its TDA readers leave it. Not timed."""
    (channel,) = frame.channels
    amplitudes = channel.blocks[0].amplitudes
    densities = np.pad(amplitudes, ((0, 0), (0, 0), (amplitudes.shape[1], 0)))
    functions = [lib_mo.basis_fct(int(atom) + 1) for atom in frame.ao_atoms]
    return channel.orbitals, densities, functions, frame.n_atoms


def analyse_arrays(prepared: tuple[Any, ...], fragments: list[list[int]], partition: str) -> np.ndarray:
    """[state, column]."""
    with contextlib.redirect_stdout(io.StringIO()):
        analysis = lib_tden.tden_ana(_options(fragments, partition))
        analysis.mos = lib_mo.MO_set(None)
        analysis.mos.mo_mat, densities, analysis.mos.basis_fcts, analysis.mos.num_at = prepared
        analysis.read2_mos()
        analysis.state_list = [{"exc_en": n, "tden": density} for n, density in enumerate(densities)]
        return _describe(analysis)


def analyse_files(folder: Path, fragments: list[list[int]], spins: tuple[int, ...], **settings: Any) -> np.ndarray:
    """Omega by fragment [state, hole, electron], after computing every descriptor."""
    total = 0.0
    with contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(folder):
        for spin in spins:
            analysis = lib_tden.tden_ana(_options(fragments, "mulliken", spin=spin, **settings))
            if "mo_file" in settings:
                analysis.read_mos(spin=spin)
            analysis.read_dens()
            _describe(analysis)
            total += np.array([state["OmFrag"] for state in sorted(analysis.state_list, key=lambda s: s["exc_en"])])
    return total
