"""Spark's generator of random numbers, `XORShiftRandom`, in numpy.

Its state is 64 bits, and a step is linear over bits. So the state many steps ahead is a 64 by 64 matrix of bits times
the present one, and many runs of the sequence can be made side by side.
"""

import numpy as np

from spark_enet.core.data.matrices import Array

RUN = 128  # numbers that follow each other in one of those runs
ARRAY_SEED = 0x3C074A61  # Scala's, for hashing an array
_BITS = np.arange(64, dtype=np.uint64)
_WORD = 0xFFFFFFFF


def uniform(seed: int, count: int) -> Array:
    """The first `count` values of nextDouble(). Each takes 26 bits from one step, and 27 from the next."""
    jump = np.uint64(1) << _BITS
    for _ in range(2 * RUN):
        _step(jump)
    states = np.array([_hashed(seed)], dtype=np.uint64)
    while len(states) * RUN < count:
        states = np.append(states, _times(jump, states))
        jump = _times(jump, jump)
    states = states[: -(-count // RUN)]
    numbers = np.empty((RUN, len(states)))
    for row in numbers:
        high = _step(states) & np.uint64(2**26 - 1)
        low = _step(states) & np.uint64(2**27 - 1)
        np.multiply((high << np.uint64(27) | low).view(np.int64), 2.0**-53, out=row)
    return numbers.T.ravel()[:count]


def _step(states: Array) -> Array:
    """In place: Marsaglia's xorshift, with the shifts 21, 35 and 4."""
    states ^= states << np.uint64(21)
    states ^= states >> np.uint64(35)
    states ^= states << np.uint64(4)
    return states


def _times(matrix: Array, states: Array) -> Array:
    """A matrix of bits, given as its 64 columns, times each state."""
    return np.bitwise_xor.reduce((states[:, None] >> _BITS & np.uint64(1)) * matrix, axis=1)


def _hashed(seed: int) -> int:
    """The first state is two hashes of the seed's eight bytes."""
    data = (seed % 2**64).to_bytes(8, "big")
    low = _murmur3(data, ARRAY_SEED)
    return _murmur3(data, low) << 32 | low


def _murmur3(data: bytes, state: int) -> int:
    """Austin Appleby's 32-bit MurmurHash3, for a whole number of words."""

    def rotated(word: int, by: int) -> int:
        return (word << by | word >> (32 - by)) & _WORD

    for start in range(0, len(data), 4):
        word = int.from_bytes(data[start : start + 4], "little")
        state ^= rotated(word * 0xCC9E2D51 & _WORD, 15) * 0x1B873593 & _WORD
        state = (5 * rotated(state, 13) + 0xE6546B64) & _WORD
    state ^= len(data)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        state = (state ^ state >> shift) * factor & _WORD
    return state ^ state >> 16
