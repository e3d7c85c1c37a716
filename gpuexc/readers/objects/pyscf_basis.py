"""A PySCF molecule in gpuexc's terms."""

from typing import Any

import numpy as np

from gpuexc.integrals.libcint import libcint_norms
from gpuexc.model.basis import Basis, Shell
from gpuexc.model.errors import InputError
from gpuexc.model.units import ANGSTROM_PER_BOHR


def to_host(array: Any) -> np.ndarray:
    """A NumPy view of a NumPy array, or a copy of a CuPy one (gpu4pyscf)."""
    if isinstance(array, list | tuple):
        return np.array([to_host(part) for part in array])
    return np.asarray(array.get() if hasattr(array, "get") else array)


class PyscfMolecule:
    """`fields` are the Frame's arguments; `norms[ao]` turn coefficients of PySCF's AOs into ours."""

    def __init__(self, mol: Any) -> None:
        from pyscf.data.elements import charge

        if not hasattr(mol, "bas_exp"):
            raise InputError(f"a {type(mol).__name__} is not a PySCF molecule", "Pass a built pyscf.gto.Mole")
        if hasattr(mol, "lattice_vectors"):
            raise InputError("periodic cells are not supported", "Use a molecular calculation")
        shells = [
            Shell(
                mol.bas_atom(i),
                mol.bas_angular(i),
                not mol.cart,
                mol.bas_exp(i)[column != 0],
                column[column != 0],
            )
            for i in range(mol.nbas)
            for column in mol.bas_ctr_coeff(i).T
        ]
        self.basis = Basis.from_shells(shells)
        self.norms = libcint_norms(self.basis)
        numbers = np.array([charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)])
        charges = np.array(mol.atom_charges(), dtype=float)
        self.fields: dict[str, Any] = {
            "numbers": numbers,
            "positions": mol.atom_coords() * ANGSTROM_PER_BOHR,
            "basis": self.basis,
            "nuclear_charges": None if (charges == numbers).all() else charges,
        }

    def orbitals(self, coefficients: Any) -> np.ndarray:
        """A copy of C[ao, mo] over unit-norm functions."""
        return to_host(coefficients) * self.norms[:, None]
