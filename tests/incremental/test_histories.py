"""After any history of the table and of the script, a refit gives the fit from nothing."""

import os
import random
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

from spark_enet import DeltaSource, LinearRegression, ParquetSource, SubsampledElasticNetCV
from tests.incremental.days import NUMBERS, PENALTY, WITH_LEVELS, assert_same, bytes_in, day, write

STEPS = 14
PARAMS = [NUMBERS, WITH_LEVELS, {**NUMBERS, "weightCol": "w"}, {"featuresCols": ["u", "x", "day"]}]
ZONES = ["UTC", "Asia/Tokyo"]


def rows_of(number, seed):
    table = day(number, 3000, seed)
    hours = np.datetime64("2026-01-01", "us") + np.timedelta64(1, "h") * (24 * number + np.arange(3000) % 24)
    return table.append_column("time", pa.array(hours).cast(pa.timestamp("us", "UTC")))


class Files:
    """A folder that is partitioned by day. Days 0 to 2 always stay."""

    def __init__(self, folder, rng):
        self.folder, self.rng, self.days = folder, rng, 0
        for _ in range(4):
            self.append()

    def append(self):
        self._write(self.days)
        self.days += 1

    def _write(self, number):
        write(self.folder / f"day={number}/part.parquet", rows_of(number, self.rng.randrange(10**6)))

    def rewrite(self):
        before = (file := self.rng.choice(sorted(self.folder.glob("*/part.parquet")))).stat()
        self._write(int(file.parent.name[4:]))
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))

    def delete(self):
        (self.folder / f"day={self.rng.randrange(3, self.days)}/part.parquet").unlink(missing_ok=True)

    def swap(self):
        one, other, between = self.folder / "day=0", self.folder / "day=2", self.folder / "_between"
        for old, new in [(one, between), (other, one), (between, other)]:
            old.rename(new)

    def change(self):
        self.rng.choice([self.append, self.append, self.rewrite, self.rewrite, self.delete, self.swap])()

    def source(self, spark, conditions):
        return ParquetSource(spark, self.folder, filter=conditions or None)


class Frames(Files):
    def source(self, spark, conditions):
        frame = spark.read.parquet(str(self.folder))
        for name, op, value in conditions:
            if name != "time":  # timestamps are not compared directly
                written = repr(tuple(value) if isinstance(value, list) else str(value) if name == "date" else value)
                frame = frame.where(f"{name} {op} {written}")
        return frame


class Delta(Files):
    def _write(self, number):
        table = rows_of(number, self.rng.randrange(10**6)).append_column("day", pa.array([number] * 3000))
        # deltalake rewrites text as string views, and an older pyarrow opens no such file. So there it is a partition.
        keys = None if hasattr(pa, "string_view") else ["shop"]
        pytest.importorskip("deltalake").write_deltalake(self.folder, table, mode="append", partition_by=keys)

    def change(self):
        table = pytest.importorskip("deltalake").DeltaTable(self.folder)
        number, self.version = self.rng.randrange(self.days), None
        self.rng.choice(
            [
                self.append,
                self.append,
                lambda: table.delete(f"day = {number} AND w = {self.rng.choice([1, 2])}"),
                lambda: table.update({"label": "label + x"}, predicate=f"day = {number}"),
                lambda: table.optimize.compact(target_size=250_000),
                lambda: setattr(self, "version", self.rng.randrange(3, table.version() + 1)),
            ]
        )()

    def source(self, spark, conditions):
        return DeltaSource(spark, self.folder, self.version, filter=conditions or None)


def random_conditions(rng):
    first = rng.randrange(3)
    options = [
        ("day", ">=", first),
        ("date", ">=", date(2026, 1, 1) + timedelta(first)),
        ("time", ">", datetime(2026, 1, 1 + first, 3)),
        ("x", "<", rng.choice([2.5, 3.5])),
        ("shop", rng.choice(["<", "<="]), rng.choice(["new001", "new999"])),
        ("shop", "not in", ["b", f"new00{first}"]),
    ]
    return rng.sample(options, rng.randrange(3))


def slid(conditions, rng):
    """The same window, from another day."""
    first = rng.randrange(3)
    starts = {"day": first, "date": date(2026, 1, 1 + first), "time": datetime(2026, 1, 1 + first, 3)}
    return [(name, op, starts.get(name, value)) for name, op, value in conditions]


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(("kind", "seed"), [(Files, 0), (Files, 1), (Files, 2), (Frames, 3), (Delta, 4), (Delta, 5)])
def test_a_refit_is_the_fit_from_nothing(spark, tmp_path, kind, seed):
    rng, session, store = random.Random(seed), spark.newSession(), tmp_path / "store"
    table, conditions, params, tunes, reused = kind(tmp_path / "table", rng), random_conditions(rng), NUMBERS, False, 0
    for _ in range(STEPS):
        table.change()
        luck = rng.random()
        if luck < 0.15:
            conditions = random_conditions(rng)
        elif luck < 0.3:
            params, tunes = rng.choice(PARAMS), rng.random() < 0.3
        elif luck < 0.7:
            conditions = slid(conditions, rng)
            session.conf.set("spark.sql.session.timeZone", rng.choice(ZONES))
        estimator = LinearRegression(**params, **PENALTY)
        if tunes:
            estimator = SubsampledElasticNetCV(**params, regParams=[0.01, 0.1], elasticNetParam=0.5, method="exact")
        source = table.source(session, conditions)
        model = estimator.copy().setStatisticsPath(store).fit(source)
        assert_same(model, estimator.fit(source))
        assert bytes_in(store) < 0.02 * bytes_in(table.folder)
        reused += model.summary.numFilesReused
    assert reused > STEPS / 2
