"""Contracted Gaussian basis sets, and the orders in which programs list a shell's functions.

Inside gpuexc every basis function has norm 1, shells keep the order of their source, and a shell's
components run as in PySCF: pure shells m = -l..l, Cartesian shells (and all p) alphabetically.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from gpuexc.model.arrays import frozen, frozen_integers
from gpuexc.model.errors import InputError
from gpuexc.model.limits import LIMITS, MAX_ANGULAR_MOMENTUM, check_count

SHELL_LETTERS = "spdfghi"

#: For (angular momentum, pure): a shell's components in some program's order. A pure component is
#: its m; a Cartesian one is a string such as "xxy". s and p shells always count as Cartesian.
ComponentOrder = Callable[[int, bool], Sequence[int] | Sequence[str]]


class Shell(NamedTuple):
    """One contracted shell on `atom` (from 0). `coefficients` multiply normalised primitives."""

    atom: int
    momentum: int
    pure: bool
    exponents: Sequence[float] | np.ndarray
    coefficients: Sequence[float] | np.ndarray


@cache
def canonical_order(momentum: int, pure: bool) -> tuple[int, ...] | tuple[str, ...]:
    if pure:
        return tuple(range(-momentum, momentum + 1))
    return tuple(
        "x" * x + "y" * y + "z" * (momentum - x - y)
        for x in range(momentum, -1, -1)
        for y in range(momentum - x, -1, -1)
    )


_MOLDEN_CARTESIAN = {
    2: "xx yy zz xy xz yz",
    3: "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz",
    4: "xxxx yyyy zzzz xxxy xxxz xyyy yyyz xzzz yzzz xxyy xxzz yyzz xxyz xyyz xyzz",
}


def molden_order(momentum: int, pure: bool) -> Sequence[int] | Sequence[str]:
    if pure:
        return [0] + [sign * m for m in range(1, momentum + 1) for sign in (1, -1)]
    if momentum < 2:
        return canonical_order(momentum, False)
    if momentum not in _MOLDEN_CARTESIAN:
        raise InputError(f"the Molden format has no Cartesian {SHELL_LETTERS[momentum]} shells", "Use pure functions")
    return _MOLDEN_CARTESIAN[momentum].split()


@cache
def _shell_permutation(order: ComponentOrder, momentum: int, pure: bool) -> tuple[int, ...]:
    listed = [c if isinstance(c, int) else "".join(sorted(c)) for c in order(momentum, pure)]
    return tuple(listed.index(component) for component in canonical_order(momentum, pure))


@dataclass(frozen=True, eq=False)
class Basis:
    """Shells as flat arrays. It holds no positions, so the frames of a trajectory share one."""

    atoms: np.ndarray  # [shell], from 0
    momenta: np.ndarray  # [shell]
    pure: np.ndarray  # [shell]; stored as false for s and p
    sizes: np.ndarray  # [shell], number of primitives
    exponents: np.ndarray  # [primitive], 1/bohr^2
    coefficients: np.ndarray  # [primitive], of normalised primitives; any scale within a shell

    def __post_init__(self) -> None:
        atoms = frozen_integers("the shell-to-atom map", self.atoms, None, 0, LIMITS["atoms"])
        count = len(atoms)
        if count == 0:
            raise InputError("the basis set has no shells")
        momenta = frozen_integers("the list of angular momenta", self.momenta, count, 0, MAX_ANGULAR_MOMENTUM)
        pure = (frozen_integers("the list of pure flags", self.pure, count, 0, 1) > 0) & (momenta > 1)
        pure.flags.writeable = False
        sizes = frozen_integers("the primitive counts", self.sizes, count, 1, LIMITS["primitives in a shell"])
        exponents = frozen("the list of exponents", self.exponents, (int(sizes.sum()),))
        coefficients = frozen("the list of contraction coefficients", self.coefficients, exponents.shape)
        if not ((exponents > 1e-12) & (exponents < 1e15)).all():
            raise InputError("the basis set has an exponent that is not a positive number of ordinary size")
        largest = np.maximum.reduceat(np.abs(coefficients), np.cumsum(sizes) - sizes)
        if not ((largest > 1e-30) & (largest < 1e30)).all():
            raise InputError("the basis set has a shell whose coefficients are all zero or absurdly large")
        checked = (atoms, momenta, pure, sizes, exponents, coefficients)
        for name, value in zip(self.__dataclass_fields__, checked, strict=True):
            object.__setattr__(self, name, value)
        check_count("basis functions", self.n_functions)

    @classmethod
    def from_shells(cls, shells: Iterable[Shell]) -> "Basis":
        listed = list(shells)
        if not listed:
            raise InputError("the basis set has no shells")
        atoms, momenta, pure, exponents, coefficients = zip(*listed, strict=True)
        sizes = [len(values) for values in exponents]
        if sizes != [len(values) for values in coefficients]:
            raise InputError("a shell has unequal numbers of exponents and coefficients")
        flat = np.concatenate(exponents), np.concatenate(coefficients)
        return cls(np.array(atoms), np.array(momenta), np.array(pure), np.array(sizes), *flat)

    def shells(self) -> list[Shell]:
        ends = np.cumsum(self.sizes)
        return [
            Shell(int(atom), int(momentum), bool(pure), self.exponents[a:b], self.coefficients[a:b])
            for atom, momentum, pure, a, b in zip(
                self.atoms, self.momenta, self.pure, ends - self.sizes, ends, strict=True
            )
        ]

    @cached_property
    def widths(self) -> np.ndarray:
        """The number of functions in each shell."""
        return np.where(self.pure, 2 * self.momenta + 1, (self.momenta + 1) * (self.momenta + 2) // 2)

    @cached_property
    def n_functions(self) -> int:
        return int(self.widths.sum())

    @cached_property
    def ao_atoms(self) -> np.ndarray:
        """The atom of each basis function, from 0."""
        return np.repeat(self.atoms, self.widths)

    @cached_property
    def key(self) -> bytes:
        """Equal for equal basis sets, so that set-up work is shared between frames."""
        fields = b"".join(getattr(self, name).tobytes() for name in self.__dataclass_fields__)
        return hashlib.blake2b(fields, digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self.key == other.key

    def permutation(self, order: ComponentOrder) -> np.ndarray:
        """Indices such that `rows[indices]` turns rows listed in `order` into gpuexc's order."""
        kinds = zip(self.momenta.tolist(), self.pure.tolist(), strict=True)
        within = [index for kind in kinds for index in _shell_permutation(order, *kind)]
        return np.repeat(np.cumsum(self.widths) - self.widths, self.widths) + within

    def per_function(self, value: Callable[[int, int | str], float]) -> np.ndarray:
        """`value(angular momentum, component)` for each basis function, in gpuexc's order."""
        kinds = list(zip(self.momenta.tolist(), self.pure.tolist(), strict=True))
        by_kind = {kind: [value(kind[0], c) for c in canonical_order(*kind)] for kind in set(kinds)}
        return np.array([entry for kind in kinds for entry in by_kind[kind]], dtype=float)
