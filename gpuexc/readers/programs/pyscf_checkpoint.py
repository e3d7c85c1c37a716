"""PySCF checkpoint files with TDDFT amplitudes or CASSCF vectors."""

import json
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpuexc.model.errors import InputError, warn
from gpuexc.model.frame import Frame
from gpuexc.model.limits import check_count
from gpuexc.readers.folder import Calculation, FileKind, Folder, Head, series_name
from gpuexc.readers.objects.pyscf_correlated import from_ci
from gpuexc.readers.objects.pyscf_objects import from_response
from gpuexc.readers.parsing.hdf5 import open_hdf5, read_array, text_of

_STATES = {"tddft", "mcscf"}

KINDS = {
    "pyscf-checkpoint": FileKind(
        "a PySCF checkpoint file of a ground state",
        lambda head: "mol" in head.hdf5_root and bool({"scf", *_STATES} & set(head.hdf5_root)),
        "Run TDA, TDDFT or CASSCF with the same chkfile",
    )
}


def find(folder: Folder) -> list[Calculation]:
    paths = folder.of_kind("pyscf-checkpoint")
    # A ground state alone is no frame, unless it is a step among others that got further.
    steps = {series_name(path.name) for path in paths if _STATES & set(Head(path).hdf5_root)}
    return [Calculation.of(__name__, 80, checkpoint=path) for path in paths if series_name(path.name) in steps]


def load(calculation: Calculation, initial_state: int) -> Frame:
    with open_hdf5(calculation.main) as file:
        mol = _molecule(text_of(file["mol"][()]))
        if "tddft" in file:
            return _response(mol, file)
        if (group := file.get("mcscf")) is None:
            raise InputError("it holds only a ground state", "Check that the job finished")
        if (vectors := _stored(group, "ci")) is None:
            raise InputError("it holds no CI vectors", "Set mc.chk_ci = True before the run")
        core, electrons = int(_stored(group, "ncore")), _stored(group, "nelecas")
        if electrons is None:  # older versions do not store them
            electrons = np.sum(_stored(group, "mo_occ")) - 2 * core
        space = (core, int(_stored(group, "ncas")), round(float(np.sum(electrons))))
        check_count("basis functions", space[1])
        energies = _stored(group, "e_tot")
        frame = from_ci(mol, _stored(group, "mo_coeff"), space, vectors, energies, "CASSCF", initial_state)
    if np.size(energies) == 1:
        warn("a PySCF checkpoint keeps only the averaged energy, so the states have none; from_pyscf(mc) has them")
    return frame


def _stored(group: Any, name: str, depth: int = 0) -> Any:
    """An array, or the nested list that PySCF stores as a group; None if there is neither."""
    if name in group:
        return read_array(group[name])
    if (listed := group.get(f"{name}__from_list__")) is None or depth > 3:
        return None
    check_count("states", len(listed))
    return [_stored(listed, key.removesuffix("__from_list__"), depth + 1) for key in sorted(listed)]


def _molecule(text: str) -> Any:
    """From the integral tables alone: PySCF's own loader would run text from the file through eval."""
    from pyscf import gto

    stored, mol = json.loads(text), gto.Mole()
    if stored.get("a") is not None:
        raise InputError("periodic cells are not supported", "Use a molecular calculation")
    mol._atm, mol._bas = (np.array(stored[key], dtype=np.int32) for key in ("_atm", "_bas"))
    mol._env, mol._atom, mol.cart = np.array(stored["_env"], dtype=float), stored["_atom"], bool(stored.get("cart"))
    if mol._bas[:, gto.ANG_OF].max() > 20 or mol._bas[:, gto.ATOM_OF].max() >= mol.natm:
        raise InputError("its basis set is damaged", "Write the file again")
    return mol


def _response(mol: Any, file: Any) -> Frame:
    scf = SimpleNamespace(mol=mol, **{key: _stored(file["scf"], key) for key in ("mo_coeff", "mo_occ", "e_tot")})
    vectors, occupations = _stored(file["tddft"], "xy"), np.array(scf.mo_occ)
    if vectors is None:
        raise InputError("it holds no amplitudes", "Check that the job finished")
    restricted = occupations.ndim == 1
    # Equal shapes are stored as one array.
    vectors = [(x, y) if restricted else (list(x), list(y) if np.iterable(y) else y) for x, y in vectors]
    first = [vectors[0][0]] if restricted else vectors[0][0]
    active = np.ones((len(first), occupations.shape[-1]), bool)
    for mask, filled, x in zip(active, np.atleast_2d(occupations), first, strict=True):
        mask[: max(np.count_nonzero(filled) - len(x), 0)] = False
    if not active.all():
        warn("a PySCF checkpoint does not say which orbitals were frozen; the lowest are assumed")
    if restricted:
        warn("a PySCF checkpoint does not record the states' spin; singlets are assumed, so ignore f for triplets")
    calculation = SimpleNamespace(
        _scf=scf,
        e=_stored(file["tddft"], "e"),
        xy=vectors,
        singlet=True,
        get_frozen_mask=lambda: active.reshape(occupations.shape),
    )
    return from_response(calculation, "", "linear response")
