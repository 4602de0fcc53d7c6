"""A nightly refit with stored statistics, against our own exact fit from nothing."""

import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from jobs.bench.contenders import PARAMS
from jobs.bench.tables import Shape
from jobs.bench.timing import Contender, take_turns
from jobs.paper.repeats import markdown
from spark_enet import ParquetSource, SubsampledElasticNet, SubsampledElasticNetCV
from spark_enet.datasets import simulate

DISTINCT_DAYS = 8  # the other days are hard links to these, so that the fit from nothing reads the page cache


def _day(path: Path, shape: Shape, levels: int, seed: int) -> Path:
    """The paper's case 1, and a text column with Zipf-distributed levels."""
    if not path.exists():
        rng, shares = np.random.default_rng(seed), 1 / np.arange(1, levels + 1)
        x, y = simulate(1, shape.rows, rng, shape.width)
        codes = rng.choice(levels, shape.rows, p=shares / shares.sum())
        stores = pa.array([f"store-{level}" for level in range(levels)]).take(codes)
        table = pa.table([*np.ascontiguousarray(x.T), stores, y + np.sin(codes)], [*shape.names, "store", "y"])
        pq.write_table(table, path, use_dictionary=["store"])
    return path


def _year(folder: Path, shape: Shape, days: int, levels: int) -> tuple[Path, Path]:
    """The table, and a file for the day after it."""
    originals, table = folder / f"{shape}-days", folder / f"{shape}-{days}-days"
    shutil.rmtree(table, ignore_errors=True)
    table.mkdir(parents=True)
    originals.mkdir(exist_ok=True)
    *files, extra = (_day(originals / f"part-{seed}.parquet", shape, levels, seed) for seed in range(DISTINCT_DAYS + 1))
    for day in range(days):
        os.link(files[day % DISTINCT_DAYS], table / f"day-{day:05d}.parquet")
    return table, extra


def _bytes_in(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.glob("*"))


def refits(spark: SparkSession, folder: Path, shape: Shape, days: int, rounds: int, levels: int = 1000) -> str:
    """`shape` is a day's."""
    table, extra = _year(folder, shape, days, levels)
    numbers: dict[str, Any] = {"featuresCols": shape.names, "method": "exact"}
    with_levels = {**numbers, "featuresCols": [*shape.names, "store"], "categoricalCols": ["store"]}
    estimators = {
        "numbers": SubsampledElasticNet(**PARAMS, **numbers),
        f"with {levels:,} levels": SubsampledElasticNet(**PARAMS, **with_levels),
        "numbers, tuned": SubsampledElasticNetCV(labelCol="y", **numbers),
        f"with {levels:,} levels, tuned": SubsampledElasticNetCV(labelCol="y", **with_levels),
    }
    lines = [[name, *_compared(spark, table, extra, estimator, rounds)] for name, estimator in estimators.items()]
    header = ["from nothing", "refit", "times faster", "first run over from nothing", "store over table"]
    return markdown(
        [f"{days} files of {shape}, and one more", *header, "coefficients differ by", "refit's stages"], lines
    )


def _compared(spark: SparkSession, table: Path, extra: Path, estimator: Any, rounds: int) -> list[str]:
    store, today = table.with_name(f"{table.name}-statistics"), table / "today.parquet"
    stored = estimator.copy().setStatisticsPath(store)

    def fit(chosen: Any) -> Any:
        return chosen.fit(ParquetSource(spark, table))

    def start_afresh() -> None:
        shutil.rmtree(store, ignore_errors=True)

    def add_a_day() -> None:
        today.unlink(missing_ok=True)
        fit(stored)
        shutil.copy(extra, today)

    shutil.copy(extra, today)
    estimator.fit(ParquetSource(spark, extra.parent))  # it starts the workers
    runs: dict[str, tuple[Any, Callable[[], None]]] = {
        "from nothing": (estimator, lambda: None),
        "first run": (stored, start_afresh),
        "refit": (stored, add_a_day),
    }
    contenders = {name: Contender(partial(fit, chosen), extra.parent, first) for name, (chosen, first) in runs.items()}
    plain, first, refit = take_turns(contenders, rounds).values()
    summary = refit.result.summary
    gap = np.abs(refit.result.coefficients - plain.result.coefficients).max()
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in summary.stageSeconds.items() if seconds >= 0.01)
    return [
        f"{plain.seconds:.1f}",
        f"{refit.seconds:.2f}",
        f"{refit.ratio_to(plain):.1f}",
        f"{plain.ratio_to(first):.2f}",
        f"{_bytes_in(store) / _bytes_in(table):.2%}",
        f"{gap:.0e}",
        f"{summary.numFilesRead} read: {stages}",
    ]
