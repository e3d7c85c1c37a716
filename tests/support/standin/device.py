"""The pretend device: its memory, and a count of what crosses to and from it."""

import threading
import weakref
from collections import Counter, defaultdict

import numpy as np


class DeviceMisuseError(AssertionError):
    """On a GPU this would fail, wait for the device unseen, or give wrong numbers."""


def owner(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Device:
    def __init__(self):
        self._held, self._pinned = {}, weakref.WeakValueDictionary()
        self.reset()

    def reset(self):
        #: "uploads", "downloads", "synchronisations", "launches", "eigensolves" and "out of memory".
        self.counts = Counter()
        self.count, self.capacity, self.peak = 1, 8_000_000_000, 0
        self._copying = defaultdict(list)

    @property
    def used(self):
        return sum(list(self._held.values()))

    def allocate(self, array):
        """Count the memory under `array` for as long as it lives."""
        block = owner(array)
        if id(block) in self._held:
            return
        needed = self.used + block.nbytes
        if needed > self.capacity:
            from cupy.cuda.memory import OutOfMemoryError

            self.counts["out of memory"] += 1
            raise OutOfMemoryError(block.nbytes, self.used, self.capacity)
        self._held[id(block)], self.peak = block.nbytes, max(self.peak, needed)
        weakref.finalize(block, self._held.pop, id(block))

    def pin(self, array):
        self._pinned[id(array)] = array
        return array

    def transfer(self, direction, host):
        self.counts[direction] += 1
        if id(owner(host)) not in self._pinned:
            self.counts["unpinned transfers"] += 1
        elif direction == "uploads":  # from pinned memory the copy goes on after the call returns
            self._copying[threading.get_ident()].append((weakref.ref(owner(host)), owner(host).tobytes()))

    def synchronise(self):
        self.counts["synchronisations"] += 1
        for source, content in self._copying.pop(threading.get_ident(), []):
            if source() is None or source().tobytes() != content:
                raise DeviceMisuseError("a pinned buffer was freed or changed while the device may still read it")


DEVICE = Device()
