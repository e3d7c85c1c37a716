"""The stand-in refuses what would fail, wait or go wrong on a GPU. NumPy accepts every line here."""

import pickle

import numpy as np
import pytest

HOST = np.arange(4.0)

MISUSES = {
    "host operand": lambda xp, a: a + HOST,
    "host operand on the left": lambda xp, a: HOST * a,
    "host matrix": lambda xp, a: a @ HOST,
    "host list": lambda xp, a: xp.maximum(a, [0, 1, 2, 3]),
    "host array joined": lambda xp, a: xp.stack([a, HOST]),
    "host array alone": lambda xp, a: xp.sum(HOST),
    "host choice": lambda xp, a: xp.where(a > 1, a, HOST),
    "host index": lambda xp, a: a[np.array([0])],
    "list index": lambda xp, a: a[[0, 1]],
    "list taken": lambda xp, a: a.take([0, 1]),
    "host values assigned": lambda xp, a: a.__setitem__(slice(None), HOST),
    "assigned to the host": lambda xp, a: HOST.copy().__setitem__(slice(None), a),
    "asarray": lambda xp, a: np.asarray(a),
    "NumPy function": lambda xp, a: np.stack([a, a]),
    "float": lambda xp, a: float(a.sum()),
    "branch": lambda xp, a: 1 if a[0] > 0 else 2,
    "item": lambda xp, a: a[0].item(),
    "pickle": lambda xp, a: pickle.dumps(a),
    "mask": lambda xp, a: a[a > 1],
    "nonzero": lambda xp, a: xp.nonzero(a),
    "where alone": lambda xp, a: xp.where(a > 1),
    "reduceat": lambda xp, a: xp.add.reduceat(a, xp.arange(2)),
    "stacked svd": lambda xp, a: xp.linalg.svd(xp.ones((2, 30, 120))),
}
ABSENT = {
    "function": lambda xp, a: xp.vecdot(a, a),
    "linalg function": lambda xp, a: xp.linalg.svdvals(xp.eye(2)),
    "errstate": lambda xp, a: xp.errstate(all="ignore"),
    "method": lambda xp, a: a.setflags(write=True),
    "field": lambda xp, a: xp.linalg.eigh(xp.eye(2)).eigenvalues,
    "ufunc keyword": lambda xp, a: xp.sqrt(a, out=a, where=a > 0),
    "function keyword": lambda xp, a: xp.take(a, xp.arange(2), mode="clip"),
    "method keyword": lambda xp, a: a.max(initial=0),
}


@pytest.mark.parametrize("name", MISUSES)
def test_misuse(name, standin):
    MISUSES[name](np, np.arange(4.0))
    with pytest.raises(AssertionError):
        MISUSES[name](standin.cupy, standin.cupy.arange(4.0))


@pytest.mark.parametrize("name", ABSENT)
def test_what_cupy_lacks(name, standin):
    ABSENT[name](np, np.arange(4.0))
    with pytest.raises((AttributeError, TypeError)):
        ABSENT[name](standin.cupy, standin.cupy.arange(4.0))


def test_transfers_are_counted_and_fresh_memory_is_nan(standin):
    xp = standin.cupy
    assert xp.cumsum(np.float64(2) * xp.asarray(HOST)).get().tolist() == [0, 2, 6, 12]
    assert np.isnan(xp.empty(3).get()).all()
    counts = standin.device.counts
    assert [counts[name] for name in ("uploads", "downloads", "synchronisations", "unpinned transfers")] == [1, 2, 2, 3]
