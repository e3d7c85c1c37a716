"""The transition charges of one state."""

from typing import Any

import numpy as np

from gpuexc.analysis import charges
from gpuexc.analysis.job import compute_one
from gpuexc.engine.inputs import as_frame
from gpuexc.model.errors import InputError
from gpuexc.model.options import choice, one_state


def transition_charges(calculation: Any, state: int | str = 1, method: str = "mulliken") -> np.ndarray:
    """q[atom] in e for one state (a number from 1, or a label) of a frame or a path.

    `method` is "mulliken" (Kistler's Eq. 10), "symmetric" or "lowdin".

    Raises InputError for a state of another spin than the ground state, which has no charges.
    """
    scheme = choice("method", method, charges.CHARGE_SCHEMES)
    frame = as_frame(calculation)
    index = one_state(frame, state)
    if not frame.spin_allowed[index]:
        raise InputError(
            f"state {state} is {frame.labels[index]}: a change of spin has no transition charges",
            "Choose a state of the ground state's spin, by number or by a label such as S1",
            frame.source,
        )
    return compute_one(frame.only_states([index]), "charges", lambda b: {"q": charges.transition_charges(b, scheme)})[
        "q"
    ][0]
