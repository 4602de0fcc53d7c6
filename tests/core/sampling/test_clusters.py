import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet.core.sampling import clusters

SIZES = st.lists(st.sampled_from([0, 1, 30, 1000, 1200, 50_000]), min_size=1, max_size=60).filter(lambda s: sum(s) > 9)


class Grid:
    """A generator whose one number is given, so that averaging over it is integration."""

    def __init__(self, value):
        self.random = lambda: value


@given(SIZES, st.floats(0.001, 0.9))
def test_every_row_has_the_same_chance_and_the_pilot_one_size(sizes, share):
    starts, chances = (np.arange(200) + 0.5) / 200, np.zeros(len(sizes))
    for start in starts:
        parts = clusters.by_size(sizes, share * sum(sizes), Grid(start))
        assert sum(sizes[part] * fraction for part, fraction in parts.items()) == pytest.approx(share * sum(sizes))
        chances[list(parts)] += np.array(list(parts.values())) / len(starts)
    np.testing.assert_allclose(chances[np.array(sizes) > 0], share, atol=1.01 / len(starts))


@pytest.mark.parametrize("parts", [1, 7, 48, 100])
def test_every_partition_is_as_likely_to_be_read(parts):
    orders = np.array([clusters.in_turn(parts, np.random.default_rng(seed)) for seed in range(3000)])
    assert (np.sort(orders) == np.arange(parts)).all()
    for read in (clusters.how_many(parts), (parts + 1) // 2):
        chance = read / parts
        error = np.sqrt(chance * (1 - chance) / len(orders))
        np.testing.assert_allclose(np.bincount(orders[:, :read].ravel()) / len(orders), chance, atol=4.5 * error)
