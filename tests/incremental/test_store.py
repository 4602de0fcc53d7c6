"""The store is small, holds no rows, and is never the cause of a wrong model."""

import errno
import io
import struct
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from threading import Event

import numpy as np
import pyarrow.parquet as pq
import pytest

from spark_enet import InputError, LinearRegression, ParquetSource
from spark_enet.incremental import groups
from spark_enet.store.sums_folder import SumsFolder
from tests.incremental.days import WITH_LEVELS, assert_fits, bytes_in, counts, day, refit, write, write_days
from tests.support import columns, names, regression, write_parquet


@pytest.fixture
def stored(spark, tmp_path):
    """Twenty days, so that the store has a bundle."""
    source = ParquetSource(spark, write_days(tmp_path / "table", range(20), 2000))
    refit(source, tmp_path / "store")
    return source


DAMAGES = {
    "gone": lambda file, other: file.unlink(),
    "empty": lambda file, other: file.write_bytes(b""),
    "truncated": lambda file, other: file.write_bytes(file.read_bytes()[:-9]),
    "a bit": lambda file, other: file.write_bytes(
        (data := file.read_bytes())[:-12] + bytes([data[-12] ^ 1]) + data[-11:]
    ),
    "another's": lambda file, other: file.write_bytes(other.read_bytes()),
}


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_costs_a_reread(stored, tmp_path, damage):
    store, read = tmp_path / "store", 0
    for number in range(0, 22, 3):
        files = sorted(store.iterdir())
        DAMAGES[damage](files[number % len(files)], files[number % len(files) - 1])
        assert_fits(model := refit(stored, store), [day(n, 2000) for n in range(20)])
        read += model.summary.numFilesRead
    for file in store.glob("*[0-9a-f]"):
        DAMAGES[damage](file, store / "_spark_enet_index")
    assert counts(refit(stored, store)) == (20, 0) and counts(refit(stored, store)) == (0, 20)


def test_a_newer_formats_store_costs_a_reread(stored, tmp_path, monkeypatch):
    """tests/deploy/test_drivers_code.py has stores that other code wrote."""
    with monkeypatch.context() as patch:
        patch.setattr("spark_enet.incremental.index.FORMAT_VERSION", 99)
        refit(stored, tmp_path / "store")
    assert counts(refit(stored, tmp_path / "store")) == (20, 0)


class Killed(BaseException):
    pass


def test_a_run_that_is_killed_at_any_write_leaves_a_store_that_serves(stored, tmp_path, monkeypatch):
    write_whole, days = SumsFolder.write, {n: day(n, 2000) for n in range(20)}
    for deadline in range(4):
        calls = count()

        def write_until(folder, name, payload, deadline=deadline, calls=calls):
            is_late = next(calls) >= deadline
            write_whole(folder, name, payload)
            if is_late:
                (file := tmp_path / "store" / f"_spark_enet_{name}").write_bytes(file.read_bytes()[:40])
                raise Killed

        for number in (deadline, 17):
            days[number] = day(number, 2000, seed=1 + deadline)
            write(tmp_path / f"table/{number:03d}.parquet", days[number])
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(SumsFolder, "write", write_until)
            refit(stored, tmp_path / "store")
        assert_fits(refit(stored, tmp_path / "store"), days.values())
        assert counts(refit(stored, tmp_path / "store")) == (0, 20)


def test_runs_at_once_each_get_their_own_rows(spark, tmp_path):
    path = write_days(tmp_path / "table", range(20), 2000, partitioned=True)

    def run(first):
        return refit(ParquetSource(spark, path, filter=[("day", ">=", first % 5)]), tmp_path / "store")

    with ThreadPoolExecutor(4) as pool:
        for first, model in enumerate(pool.map(run, range(16))):
            assert_fits(model, [day(n, 2000) for n in range(first % 5, 20)])


def test_a_file_that_changes_while_it_is_read_is_not_stored(stored, tmp_path, monkeypatch):
    merge, file = groups.SumByGroup.merge, tmp_path / "table/020.parquet"
    write(file, day(20, 2000))
    with monkeypatch.context() as patch:
        patch.setattr(groups.SumByGroup, "merge", lambda job, parts: (merge(job, parts), file.touch())[0])
        assert "changed while it was read" in refit(stored, tmp_path / "store").summary.notes[0]
    assert counts(refit(stored, tmp_path / "store")) == (1, 20)


@pytest.mark.parametrize(("files", "rows", "width"), [(150, 20, 8), (30, 400, 100)], ids=["small", "wide"])
def test_small_or_wide_files_share_their_sums(spark, tmp_path, files, rows, width):
    x, y = regression((files + 1) * rows, width)
    table, store = tmp_path / "table", tmp_path / "store"
    source = ParquetSource(spark, write_parquet(table, columns(x, y), [rows] * (files + 1)))
    estimator, last = LinearRegression(featuresCols=names(x), statisticsPath=store), max(table.iterdir())
    last.rename(tmp_path / "later")
    estimator.fit(source)
    (tmp_path / "later").rename(last)
    assert counts(estimator.fit(source)) == (1, files) and bytes_in(store) < 0.02 * bytes_in(table)
    min(table.iterdir()).unlink()
    model = estimator.fit(source)
    read, reused = counts(model)
    assert read < reused and bytes_in(store) < 0.02 * bytes_in(table)
    expected = np.linalg.lstsq(np.column_stack([x, np.ones(len(y))])[rows:], y[rows:], rcond=None)[0]
    np.testing.assert_allclose(model.coefficients, expected[:-1], atol=1e-9)


def test_sums_that_are_too_large_are_not_stored(spark, tmp_path):
    x, y = regression(300, 100)
    source = ParquetSource(spark, write_parquet(tmp_path / "table", columns(x, y)))
    model = LinearRegression(featuresCols=names(x), statisticsPath=tmp_path / "store").fit(source)
    assert "over 2%" in model.summary.notes[0] and not (tmp_path / "store").exists()


def test_the_store_does_not_grow_and_deletes_only_its_own(stored, tmp_path):
    table, store = tmp_path / "table", tmp_path / "store"
    others = [store / name for name in ("notes.txt", "_spark_enet_notes", "0" * 32, f"inner/_spark_enet_{'0' * 32}")]
    (store / "inner").mkdir()
    for file in others:
        file.write_text("mine")
    size = bytes_in(store)
    for number in range(20, 45):
        write_days(table, [number], 2000)
        (table / f"{number - 20:03d}.parquet").unlink()
        model = refit(stored, store)
        assert counts(model) == (1, 19) and bytes_in(store) < 1.1 * size
    assert_fits(model, [day(n, 2000) for n in range(25, 45)])
    refit(stored, store, weightCol="w")
    assert bytes_in(store) < 1.1 * size and [file.read_text() for file in others] == ["mine"] * 4


@pytest.mark.parametrize("params", [{}, WITH_LEVELS])
def test_no_row_is_stored_even_of_a_file_that_gives_only_one(spark, tmp_path, params):
    table, store = tmp_path / "table", tmp_path / "store"
    write_days(table, range(3))
    write(table / "003.parquet", day(50))
    secret = min(day(50)["x"].to_pylist())
    source = ParquetSource(spark, table, filter=[("x", "<=", secret)])
    assert refit(source, store, **params).summary.numInstances == 12_001
    assert counts(refit(source, store, **params)) == (0, 4)
    assert not any(struct.pack("<d", secret) in file.read_bytes() for file in store.iterdir())
    alone = refit(ParquetSource(spark, table, filter=[("x", "=", secret)]), store, **params)
    assert "would show the rows" in alone.summary.notes[-2] and not list(store.iterdir())


@pytest.mark.parametrize("as_frame", [False, True])
def test_the_store_obeys_the_rules_for_outputs(spark, tmp_path, as_frame):
    table = tmp_path / "data/table"
    path = write_days(table, range(2))
    source = spark.read.parquet(path) if as_frame else ParquetSource(spark, path)
    (tmp_path / "link").symlink_to(table)
    (tmp_path / "file").write_text("mine")
    for store in (table, table / "store", table.parent, tmp_path / "link/store"):
        with pytest.raises(InputError, match="overlaps"):
            refit(source, store)
    for store, message in [(tmp_path / "file", "is a file"), (tmp_path / "file/store", "Cannot write")]:
        with pytest.raises(InputError, match=message):
            refit(source, store)
    refit(source, table / "_store")
    assert counts(refit(source, table / "_store")) == (0, 2) and spark.read.parquet(path).count() == 8000


def test_a_store_that_cannot_be_written_costs_only_a_note(stored, tmp_path, monkeypatch):
    def full(folder, name, payload):
        raise OSError("No space left on device")

    monkeypatch.setattr(SumsFolder, "write", full)
    write_days(tmp_path / "table", [20], 2000)
    model = refit(stored, tmp_path / "store")
    assert "No space left" in model.summary.notes[0]
    assert_fits(model, [day(n, 2000) for n in range(21)])


def test_a_store_behind_a_hadoop_mount(stored, tmp_path, remote):
    assert counts(refit(stored, f"{remote(tmp_path)}/store")) == (0, 20)


def test_a_store_in_the_tables_bucket(spark, s3):
    for number, expected in [(0, (1, 0)), (1, (1, 1))]:
        pq.write_table(day(number), f"bucket/table/{number}.parquet", filesystem=s3.filesystem)
        source = ParquetSource(spark, "s3a://bucket/table", filesystem=s3.filesystem)
        model = refit(source, "s3a://bucket/store")
        assert counts(model) == expected
    assert_fits(model, [day(0), day(1)])
    with pytest.raises(InputError, match="overlaps"):
        refit(source, "s3a://bucket/table/store")


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_fit_that_fails_leaves_the_store_as_it_was(spark, stored, tmp_path):
    before, path = contents(tmp_path / "store"), tmp_path / "table"
    with pytest.raises(InputError, match="empty"):
        refit(ParquetSource(spark, path, filter=[("x", ">", 1e9)]), tmp_path / "store")
    with pytest.raises(InputError, match="no level"):
        refit(stored, tmp_path / "store", **WITH_LEVELS, referenceLevels={"shop": "none"})
    assert contents(tmp_path / "store") == before


def test_a_full_disk_leaves_the_old_index(stored, tmp_path, monkeypatch):
    open_file = Path.open

    class Full(io.FileIO):
        def write(self, content):
            super().write(content[: len(content) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")

    def half_of_the_index(file, *arguments, **options):
        return Full(file, "wb") if "index" in file.name else open_file(file, *arguments, **options)

    write_days(tmp_path / "table", [20], 2000)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", half_of_the_index)
        assert "No space left" in refit(stored, tmp_path / "store").summary.notes[0]
    assert counts(refit(stored, tmp_path / "store")) == (1, 20)


def test_a_refit_can_be_cancelled_by_its_job_group(spark, stored, tmp_path):
    """One new file is little enough for the driver to read by itself."""
    write_days(tmp_path / "table", [20], 2000)
    before, context, ended = contents(tmp_path / "store"), spark.sparkContext, Event()

    def cancel():
        while not ended.wait(0.001):
            context.cancelJobGroup("nightly")

    with ThreadPoolExecutor(1) as pool:
        pool.submit(cancel)
        context.setJobGroup("nightly", "a refit")
        try:
            with pytest.raises(Exception, match="cancelled"):
                refit(stored, tmp_path / "store")
        finally:
            ended.set()
            context.setLocalProperty("spark.jobGroup.id", None)
            context.setJobDescription(None)
    assert contents(tmp_path / "store") == before
