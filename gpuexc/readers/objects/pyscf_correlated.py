"""Frames from PySCF's correlated methods: CASSCF, CASCI, FCI and ADC."""

from copy import copy
from math import comb
from typing import Any

import numpy as np

from gpuexc.integrals import basis_overlap
from gpuexc.model.arrays import as_real
from gpuexc.model.errors import InputError, warn
from gpuexc.model.frame import Channel, Frame, Spin, StateDensities
from gpuexc.model.units import EV_PER_HARTREE
from gpuexc.readers.amplitudes import spin_channels, unrestricted_multiplicities
from gpuexc.readers.ladder import Ladder
from gpuexc.readers.objects.pyscf_basis import PyscfMolecule, to_host

_MORE_ROOTS = "Use state_average_() or set fcisolver.nroots, and call kernel()"


def from_casscf(mc: Any, from_state: int, source: str) -> Frame:
    if mc.ci is None:
        raise InputError("the calculation has no states yet", "Call its kernel() first")
    if getattr(mc, "converged", True) is False:
        warn("PySCF did not converge the active-space calculation", "pyscf convergence")
    energies = getattr(mc, "e_states", None)
    method = "CASSCF" if hasattr(mc, "mc1step") else "CASCI"
    space = (mc.ncore, mc.ncas, sum(mc.nelecas))
    return from_ci(
        mc.mol, mc.mo_coeff, space, mc.ci, mc.e_tot if energies is None else energies, method, from_state, source
    )


def from_fci(solver: Any, orbitals: Any, from_state: int, source: str) -> Frame:
    if solver.ci is None:
        raise InputError("the calculation has no states yet", "Call its kernel() first")
    if orbitals is None:
        raise InputError("an FCI solver does not keep its orbitals", "Pass them as orbitals=mf.mo_coeff")
    space = (0, solver.norb, int(np.sum(solver.nelec)))
    if np.shape(orbitals)[-1] != solver.norb:
        raise InputError(f"the FCI ran over {solver.norb} orbitals, but {np.shape(orbitals)[-1]} are given")
    return from_ci(solver.mol, orbitals, space, solver.ci, solver.e_tot, "FCI", from_state, source)


def from_ci(
    mol: Any,
    coefficients: Any,
    space: tuple[int, int, int],
    vectors: Any,
    energies: Any,
    method: str,
    from_state: int,
    source: str = "",
) -> Frame:
    """From vectors over all determinants of `space`: (core orbitals, active orbitals, active electrons)."""
    from pyscf import fci

    molecule, coefficients = PyscfMolecule(mol), to_host(coefficients)
    if coefficients.ndim != 2 or len(coefficients) != molecule.basis.n_functions:
        raise InputError("unrestricted and generalised active spaces are not supported", "Use RHF or ROHF orbitals")
    if not isinstance(vectors, list | tuple) and np.ndim(vectors) < 3:
        raise InputError("it holds only one state", _MORE_ROOTS)
    n_core, size, electrons = space
    orbitals = molecule.orbitals(coefficients)
    core, active = orbitals[:, :n_core], orbitals[:, n_core : n_core + size]
    if active.shape[1] != size:
        raise InputError(f"the active space reaches past the {orbitals.shape[1]} orbitals")
    states = [_State(to_host(vector), size, electrons) for vector in vectors]
    totals = np.ravel(to_host(energies)) if np.size(energies) == len(states) else np.full(len(states), np.nan)
    ladder = Ladder(totals, [state.multiplicity() for state in states], from_state)
    fields, initial = ladder.fields(), states[ladder.initial]
    spins = np.zeros((2, len(ladder.excited), size, size))
    for row, index in enumerate(ladder.excited):
        if index != ladder.initial:
            # States of different spin meet only at a common M_S. PySCF's [p, q] is <bra| q+ p |ket>.
            alpha = min(initial.alpha, states[index].alpha)
            bra, ket = states[index].lowered(alpha), initial.lowered(alpha)
            spins[:, row] = fci.direct_spin1.trans_rdm1s(bra, ket, size, (alpha, electrons - alpha))
    if not from_state:
        own = np.array([states[index].densities() for index in (ladder.ground, *ladder.excited)])
        own = active @ own @ active.T + core @ core.T
        if 2 * initial.alpha == electrons or len({state.alpha for state in states}) > 1:
            own = own.sum(axis=1, keepdims=True)
        fields["state_densities"] = StateDensities("correlated", own[0], np.arange(len(own) - 1), own[1:])
    channels = spin_channels(spins[0] + spins[1], spins[0] - spins[1], active, fields)
    return Frame(**molecule.fields, **fields, channels=channels, program="PySCF", method=method, source=source)


class _State:
    """A CI vector [alpha string, beta string], whose shape tells its M_S."""

    def __init__(self, vector: np.ndarray, size: int, electrons: int) -> None:
        self.size, self.electrons = size, electrons
        for alpha in range((electrons + 1) // 2, min(size, electrons) + 1):
            shape = (comb(size, alpha), comb(size, electrons - alpha))
            if vector.shape in (shape, (shape[0] * shape[1],)):
                self.alpha, self.vector = alpha, np.array(as_real("a CI vector", vector)).reshape(shape)
                break
        else:
            raise InputError(
                f"a CI vector is not one over all determinants of {electrons} electrons in {size} orbitals",
                "For selected CI or DMRG, pass the solver's transition densities to gpuexc.from_arrays",
            )
        if not abs(np.linalg.norm(self.vector) - 1) < 1e-6:
            raise InputError(f"a CI vector has norm {np.linalg.norm(self.vector):.6g} instead of 1")

    @property
    def _counts(self) -> tuple[int, int]:
        return self.alpha, self.electrons - self.alpha

    def multiplicity(self) -> int:
        from pyscf import fci

        value = fci.spin_op.spin_square0(self.vector, self.size, self._counts)[1]
        if abs(value - round(value)) > 0.05 or (round(value) + self.electrons) % 2 == 0:
            raise InputError(f"a state mixes spins (2S + 1 = {value:.2f})", "Use fix_spin_(), or converge it further")
        return round(value)

    def densities(self) -> Any:
        from pyscf import fci

        return fci.direct_spin1.make_rdm1s(self.vector, self.size, self._counts)

    def lowered(self, alpha: int) -> np.ndarray:
        """The same state with this many alpha electrons, by S- = sum over p of b+_p a_p."""
        from pyscf.fci.addons import cre_b, des_a

        vector = self.vector
        for up in range(self.alpha, alpha, -1):
            down = self.electrons - up
            size = self.size
            total = np.sum([cre_b(des_a(vector, size, (up, down), p), size, (up - 1, down), p) for p in range(size)], 0)
            vector = total / np.linalg.norm(total)
        return vector


def from_adc(adc: Any, source: str) -> Frame:
    if adc.method_type.lower() != "ee":
        raise InputError(f"{adc.method_type.upper()}-ADC changes the number of electrons", 'Set method_type = "ee"')
    solved = getattr(adc, "_adc_es", None)
    if getattr(solved, "X", None) is None:
        raise InputError("it has no transition densities", "Leave compute_properties on, and call kernel()")
    molecule, coefficients = PyscfMolecule(adc.mol), adc.mo_coeff
    assert solved is not None
    reference, multiplicities = 1, np.ones(len(solved.E), int)
    if isinstance(coefficients, np.ndarray) and coefficients.ndim == 2:  # X already holds sqrt(2) D_alpha
        channels = [Channel.square("both", molecule.orbitals(coefficients), np.array(solved.X))]
    else:
        spins: tuple[Spin, Spin] = ("alpha", "beta")
        channels = [
            Channel.square(spin, molecule.orbitals(c), np.array(x))
            for spin, c, x in zip(spins, coefficients, solved.X, strict=True)
        ]
        reference = abs(adc.mol.spin) + 1
        overlap = basis_overlap(molecule.basis, molecule.fields["positions"])
        multiplicities = multiplicities * reference if reference > 1 else unrestricted_multiplicities(channels, overlap)
    return Frame(
        **molecule.fields,
        energies=np.array(solved.E) * EV_PER_HARTREE,
        multiplicities=multiplicities,
        reference_multiplicity=reference,
        channels=tuple(channels),
        state_densities=_adc_densities(adc, molecule, len(channels)),
        f_program=np.array(solved.P),
        ground_energy=float(adc._scf.e_tot + adc.e_corr),
        program="PySCF",
        method=adc.method.upper(),
        source=source,
    )


def _adc_densities(adc: Any, molecule: PyscfMolecule, n_spins: int) -> StateDensities | None:
    if adc._adc_es is adc or not hasattr(adc, "make_ref_rdm1"):
        return None
    # PySCF renormalises the vectors in place.
    twin = copy(adc)
    twin._adc_es = copy(adc._adc_es)
    twin._adc_es.U = twin._adc_es.U.copy()
    scale, size = np.outer(molecule.norms, molecule.norms), len(molecule.norms)
    ground = np.reshape(twin.make_ref_rdm1(ao_repr=True), (n_spins, size, size)) * scale
    excited = np.reshape(twin.make_rdm1(ao_repr=True), (n_spins, -1, size, size)).swapaxes(0, 1) * scale
    return StateDensities("correlated", ground, np.arange(len(excited)), excited)
