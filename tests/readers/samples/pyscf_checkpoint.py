"""PySCF checkpoint files, written by PySCF's own functions."""

from pyscf import lib, scf

import gpuexc
from tests.readers.sample import Sample
from tests.support.calculations import calculation


def _checkpoint(folder, kind, warning=""):
    td, path = calculation(kind), folder / "job.chk"
    mf = td._scf
    scf.chkfile.dump_scf(mf.mol, str(path), mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    lib.chkfile.save(str(path), "tddft/e", td.e)
    lib.chkfile.save(str(path), "tddft/xy", td.xy)
    return Sample([path], gpuexc.from_pyscf(td), binary=(path,), warning=warning)


SAMPLES = {
    "frozen core": lambda folder: _checkpoint(folder, "frozen core", "lowest are assumed"),
    "unrestricted TDA": lambda folder: _checkpoint(folder, "unrestricted tda"),
    "unrestricted TDHF": lambda folder: _checkpoint(folder, "unrestricted tdhf"),
}
