"""For programs that treat all states alike: which is the ground state, and which transitions are wanted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuexc.model.errors import InputError
from gpuexc.model.limits import check_count
from gpuexc.model.units import EV_PER_HARTREE


class Ladder:
    """Orders a program's states by total energy (hartree; as listed where one is NaN).

    `ground`, `initial` and the entries of `excited` are indices, from 0, into the program's own list.
    """

    def __init__(self, energies: Sequence[float] | np.ndarray, multiplicities: Any, initial_state: int) -> None:
        self._energies, self._multiplicities = np.asarray(energies, dtype=float), np.asarray(multiplicities)
        count = check_count("states", len(self._energies))
        if count < 2:
            raise InputError("it holds no excited states", "Compute at least two roots")
        if not 0 <= initial_state < count:
            raise InputError(f"there is no state {initial_state} to start from", f"It has {count - 1}")
        known = np.isfinite(self._energies).all()
        order = (np.argsort(self._energies, kind="stable") if known else np.arange(count)).tolist()
        self.ground: int = order[0]
        self.excited: list[int] = order[1:]
        self.initial: int = order[initial_state]
        self._initial_state = initial_state

    def fields(self) -> dict[str, Any]:
        """The Frame's arguments that describe the states."""
        ground = float(self._energies[self.ground])
        return {
            "energies": (self._energies[self.excited] - self._energies[self.initial]) * EV_PER_HARTREE,
            "multiplicities": self._multiplicities[self.excited],
            "reference_multiplicity": int(self._multiplicities[self.initial]) or 1,
            "initial_state": self._initial_state,
            "ground_energy": ground if np.isfinite(ground) else None,
        }
