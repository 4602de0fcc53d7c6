"""Which requests a task makes for its ranges of bytes, and that it gets those very bytes."""

from contextlib import closing
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet.sources.parquet import read_ahead
from spark_enet.sources.parquet.read_ahead import Range, ReadAhead, requests_for
from spark_enet.store.arrow import DISK

SIZE = 5000
SMALL = {"LONGEST_GAP": 50, "LONGEST_REQUEST": 400, "AHEAD_BYTES": 900, "HELD_BYTES": 1200}
BOUNDS = st.lists(st.integers(0, SIZE), min_size=2, max_size=40, unique=True).map(sorted)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("bytes") / "file"
    path.write_bytes(np.random.default_rng(0).bytes(SIZE))
    return path


def steps_of(path, bounds, each):
    """Every other stretch between the bounds, so many to a step."""
    ranges = [Range(str(path), SIZE, start, stop) for start, stop in list(pairwise(bounds))[::2]]
    return [ranges[at : at + each] for at in range(0, len(ranges), each)]


@given(BOUNDS, st.integers(1, 6), st.sets(st.integers(0, 20)))
def test_every_range_gives_its_own_bytes_and_none_is_fetched_twice(file, bounds, each, skipped):
    steps, whole = steps_of(file, bounds, each), file.read_bytes()
    opened, fetched = [], []

    class Counted:
        size = SIZE

        def open(self, path):
            opened.append(path)
            return self

        def read(self, start, stop):
            fetched.append((start, stop))
            return DISK.open(str(file)).read(start, stop)

    with patch.multiple(read_ahead, **SMALL), closing(ReadAhead(Counted(), steps)) as ahead:
        for number, step in enumerate(steps):
            if number not in skipped:
                ahead.reach(number)
                assert [ahead.read(one).to_pybytes() for one in step] == [whole[one.start : one.stop] for one in step]
                held = [request for request, _ in ahead._started if not request.to_disk]
                assert sum(len(request.range) for request in held) <= 1200 + 900 + 2 * 400
    assert len(opened) <= 1
    assert all(stop - start <= 400 for start, stop in fetched)
    assert all(one[1] <= other[0] for one, other in pairwise(sorted(fetched)))


def test_near_ranges_share_a_request_and_far_ones_do_not():
    def spans(*steps):
        ranges = [[Range(path, 2**30, start, stop) for path, start, stop in step] for step in steps]
        return [(each.range.path, each.range.start, each.range.stop) for each in requests_for(ranges)]

    assert spans([("a", 0, 10), ("a", 1000, 2000)], [("a", 3000, 4000)]) == [("a", 0, 4000)]
    assert spans([("a", 0, 10), ("a", 2**20, 2**21)]) == [("a", 0, 10), ("a", 2**20, 2**21)]
    assert spans([("a", 0, 10)], [("b", 10, 20)]) == [("a", 0, 10), ("b", 10, 20)]
    assert spans([("a", 0, 20 << 20)]) == [("a", 0, 16 << 20), ("a", 16 << 20, 20 << 20)]


def test_the_next_steps_are_asked_for_while_this_one_is_in_use(file):
    steps = [[Range(str(file), SIZE, start, start + 300)] for start in range(0, 4000, 500)]
    with patch.multiple(read_ahead, **SMALL), closing(ReadAhead(DISK, steps)) as ahead:
        ahead.reach(2)
        assert [request.first for request, _ in ahead._started] == [2, 3, 4, 5]
