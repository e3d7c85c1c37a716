"""Excitonic couplings."""

from typing import Any

import numpy as np

from gpuexc.backends import get_backend
from gpuexc.model.units import COULOMB_WAVENUMBER


def coupling_matrix(charges: Any, positions: Any) -> np.ndarray:
    positions = np.asarray(positions, float)
    *lead, sites, atoms, _ = positions.shape
    flat = positions.reshape(-1, sites * atoms, 3)
    q = np.broadcast_to(charges, positions.shape[:-1]).reshape(len(flat), -1)
    i, j = np.triu_indices(sites, 1)
    values = get_backend().coulomb_pairs(q, flat, np.arange(sites + 1) * atoms, np.stack([i, j], axis=1))
    matrix = np.zeros((len(flat), sites, sites))
    matrix[:, i, j] = matrix[:, j, i] = values * COULOMB_WAVENUMBER
    return matrix.reshape(*lead, sites, sites)
