"""Choosing the parts of a table that a pilot reads. They are evenly spaced, which suits a sorted table best."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from spark_enet.core.data.matrices import Array

PARTS_A_CHOICE, MOST_CHOSEN = 24, 32


def how_many(parts: int) -> int:
    """Not the cluster's cores, so that a seed gives one model anywhere."""
    return min(max(ceil(parts / PARTS_A_CHOICE), 2 if parts >= 8 else 1), MOST_CHOSEN)


def in_turn(parts: int, rng: np.random.Generator) -> list[int]:
    """Parts of unknown sizes, in the order to read them. Each is as likely as any other to be among the first n."""
    count = how_many(parts)
    first = (rng.integers(parts) + np.arange(count) * parts // count) % parts
    return [*first.tolist(), *rng.permutation(np.setdiff1d(np.arange(parts), first)).tolist()]


def by_size(rows: Sequence[int], wanted: float, rng: np.random.Generator) -> dict[int, float]:
    """Parts of known sizes, each with the share of its rows to keep. Every row's chance is wanted / sum(rows).

    A part is chosen in proportion to its size, and gives the same number of rows as any other.
    """
    sizes = np.array(rows, dtype=float)
    total = sizes.sum()
    count = max(how_many(int(np.count_nonzero(sizes))), ceil(wanted * total / (sizes @ sizes)))
    bundle = _bundles(rows, wanted / count)
    chance = _proportional(np.bincount(bundle, sizes), count)
    chosen = np.diff(np.floor(np.cumsum(np.append(rng.random(), chance)))) > 0
    parts = np.flatnonzero((chosen | (chance == 1))[bundle] & (sizes > 0))
    return {int(part): min(wanted / total / chance[bundle[part]], 1.0) for part in parts}


def _bundles(rows: Sequence[int], least: float) -> Array:
    """Each part's bundle: a run of parts with at least `least` rows."""
    numbers, number, filled = [], 0, 0
    for size in rows:
        numbers.append(number)
        filled += size
        if filled >= least:
            number, filled = number + 1, 0
    return np.minimum(numbers, max(number - 1, 0))


def _proportional(sizes: Array, count: int) -> Array:
    """Chances of at most 1 that add up to a whole number, which is `count` unless the largest take all of that."""
    chance = np.zeros(len(sizes))
    while (rest := chance < 1).any():
        chance[rest] = np.minimum(max(count - np.count_nonzero(~rest), 1) * sizes[rest] / sizes[rest].sum(), 1.0)
        if (chance[rest] < 1).all():
            break
    return chance
