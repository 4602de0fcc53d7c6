"""Counting the earlier copies of each row, as the rows go by."""

import numpy as np

from spark_enet.core.data.matrices import Array

FIRST_SLOTS, MOST_SLOTS = 1 << 14, 1 << 22  # the largest table takes 48 MB, and holds two million different rows
_EMPTY = np.uint64(0)


class CopyCounter:
    """A hash table of rows' keys, with linear probing. Once it is full, a key that it lacks always counts as new."""

    def __init__(self) -> None:
        self._keys = np.zeros(FIRST_SLOTS, dtype=np.uint64)
        self._counts = np.zeros(FIRST_SLOTS, dtype=np.uint32)
        self._used = 0

    def earlier_copies(self, keys: Array) -> Array:
        """For each of these well-mixed keys, how often it has come before: in this call, or in an earlier one."""
        order = np.argsort(keys)
        in_order = np.maximum(keys[order], _EMPTY + np.uint64(1))
        starts = np.flatnonzero(np.append(True, in_order[1:] != in_order[:-1]))
        repeats = np.diff(starts, append=len(keys))
        before = self._add(in_order[starts], repeats)
        copies = np.empty(len(keys), dtype=np.uint64)
        copies[order] = np.repeat(before - starts, repeats) + np.arange(len(keys))
        return copies

    def _add(self, keys: Array, repeats: Array) -> Array:
        """For different keys. Gives their counts as they were."""
        while 2 * (self._used + len(keys)) > len(self._keys) < MOST_SLOTS:
            self._grow()
        slots = self._slots(keys, insert=2 * (self._used + len(keys)) <= len(self._keys))
        is_held = self._keys[slots] == keys
        before = self._counts[slots].astype(np.int64)
        self._counts[slots[is_held]] = (before + repeats)[is_held]
        self._used += int(np.count_nonzero(is_held & (before == 0)))
        return before

    def _slots(self, keys: Array, *, insert: bool) -> Array:
        """Where each key lies; or the empty slot at which its search ended."""
        size = len(self._keys)
        slots, searching = (keys % np.uint64(size)).astype(np.int64), np.arange(len(keys))
        while len(searching):
            if insert:  # of several keys that claim one slot, the last gets it
                claiming = searching[self._keys[slots[searching]] == _EMPTY]
                self._keys[slots[claiming]] = keys[claiming]
            found = self._keys[slots[searching]]
            searching = searching[(found != keys[searching]) & (found != _EMPTY)]
            slots[searching] = (slots[searching] + 1) % size
        return slots

    def _grow(self) -> None:
        is_used = self._keys != _EMPTY
        keys, counts = self._keys[is_used], self._counts[is_used]
        size = 4 * len(self._keys)
        self._keys = np.zeros(size, dtype=np.uint64)
        self._counts = np.zeros(size, dtype=np.uint32)
        self._counts[self._slots(keys, insert=True)] = counts
