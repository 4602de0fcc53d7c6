"""How time, memory and the bytes sent to the driver grow with rows and with tasks."""

from __future__ import annotations

import ctypes
import gc
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import psutil
import pyarrow as pa

from jobs.bench.contenders import PARAMS, Bench
from jobs.bench.tables import Shape, repeated
from jobs.bench.timing import Contender, take_turns
from jobs.paper.repeats import markdown
from spark_enet import SubsampledElasticNet, simulated_frame


@dataclass
class Peaks:
    """Resident megabytes: how far this process grew, and the largest Python worker."""

    driver: float = 0.0
    worker: float = 0.0


def peaks(run: Callable[[], object]) -> Peaks:
    gc.collect()
    pa.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError):  # so that growth is not hidden in memory that glibc has kept
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    me, found, done = psutil.Process(), Peaks(), threading.Event()
    before = me.memory_info().rss

    def watch() -> None:
        while not done.wait(0.02):
            found.driver = max(found.driver, (me.memory_info().rss - before) / 1e6)
            for child in me.children(recursive=True):
                with suppress(psutil.Error):
                    if child.name().startswith("python") and "pyspark" in " ".join(child.cmdline()):
                        found.worker = max(found.worker, child.memory_info().rss / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        run()
    finally:
        done.set()
        watcher.join()
    return found


def memory(bench: Bench) -> str:
    routes = {
        "ParquetSource": ("parquet", "posp"),
        '"exact"': ("parquet", "exact"),
        "columns, directRead off": ("columns", "posp"),
    }
    found = {name: peaks(partial(bench.ours, layout, method=method)) for name, (layout, method) in routes.items()}
    lines = [[name, f"{peak.driver:.0f}", f"{peak.worker:.0f}"] for name, peak in found.items()]
    return markdown(["memory", "growth of the driver's Python, MB", "largest Python worker so far, MB"], lines)


def with_rows(bench: Bench, rounds: int) -> str:
    longer = replace(bench, shape=Shape(10 * bench.shape.rows, bench.shape.width), columns=repeated(bench.columns, 10))
    benches = {str(each.shape): each for each in (bench, longer)}
    timings = take_turns({n: Contender(partial(b.ours, "parquet"), bench.columns) for n, b in benches.items()}, rounds)
    lines = []
    for name, timing in timings.items():
        grown = peaks(partial(benches[name].ours, "parquet")).driver
        ratio = timings[str(bench.shape)].ratio_to(timing)
        lines.append(
            [
                name,
                f"{timing.seconds:.1f}",
                f"{ratio:.1f}",
                f"{grown:.0f}",
                f"{timing.result.summary.driverBytes / 1e6:.1f}",
            ]
        )
    methods = {
        name: Contender(partial(longer.ours, "parquet", method=name), bench.columns) for name in ("posp", "exact")
    }
    sampled, exact = take_turns(methods, max(rounds, 3)).values()
    return (
        markdown(["table", "seconds", "ratio", "growth of the driver's Python, MB", "MB to the driver"], lines)
        + f"\n\nAt {longer.shape}, the default fit takes {exact.ratio_to(sampled):.2f} times as long as the exact one."
    )


def with_tasks(bench: Bench, tasks: tuple[int, ...]) -> str:
    lines = []
    for count in tasks:
        table = simulated_frame(bench.spark, 1, bench.shape.rows // 4, width=bench.shape.width, partitions=count)
        estimator = SubsampledElasticNet(featuresCols=bench.shape.names, **PARAMS)
        sent = [estimator.setMethod(method).fit(table).summary.driverBytes for method in ("posp", "exact")]
        lines.append([count, *(f"{nbytes / 1e6:.2f}" for nbytes in sent)])
    return markdown(["tasks", "MB to the driver, default", 'MB to the driver, "exact"'], lines)


def rows_computed(bench: Bench, partitions: int = 48) -> str:
    """Counted upstream of a filter, on the executors."""
    spark, rows, names = bench.spark, bench.shape.rows, bench.shape.names[:10]
    computed, lines = spark.sparkContext.accumulator(0), []

    def count(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            computed.add(batch.num_rows)
            yield batch

    for order, drift in (("in no order", 0), ("sorted by a date with which an effect grows tenfold", 1)):
        features = [f"randn({j}) AS {name}" for j, name in enumerate(names)]
        table = spark.range(0, rows, 1, partitions).selectExpr("id", *features)
        table = table.selectExpr("*", f"x1 - x2 + randn(99) + {drift} * x1 * exp(3 * id / {rows}) AS y")
        before = computed.value
        SubsampledElasticNet(featuresCols=names, **PARAMS).fit(
            table.mapInArrow(count, table.schema).where("id % 10 > 0")
        )
        lines.append([order, f"{(computed.value - before) / rows:.2f} N"])
    return markdown([f"a filtered DataFrame of {partitions} partitions", "rows computed"], lines)
