"""Tables in an S3 store that answers each request late, against pyarrow's own reader and against Spark's."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from pyarrow import fs
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression as SparkLinearRegression
from pyspark.sql import DataFrame, SparkSession

from jobs.bench.contenders import PARAMS
from jobs.bench.scaling import peaks
from jobs.bench.store import BUCKET, Request, Store, round_trips, s3_server
from jobs.bench.tables import Shape, as_columns
from jobs.bench.timing import Contender, Timing, take_turns
from jobs.paper.repeats import markdown
from spark_enet import LinearRegression, LocalModel, ParquetSource
from spark_enet.datasets import simulate
from spark_enet.runtime.handles import connector_for

DELAY = 0.03  # seconds, about what S3 takes to begin an answer


@dataclass(frozen=True)
class Files:
    """A table of `count` files of one `shape`, each with so many row groups."""

    count: int
    shape: Shape
    row_groups: int = 1

    def __str__(self) -> str:
        megabytes = 8 * self.shape.rows * (self.shape.width + 1) / 2**20
        return f"{self.count:,} x {megabytes:,.1f} MB, {self.shape.width + 1} columns"

    @property
    def name(self) -> str:
        return f"{self.count}-files-of-{self.shape}"

    def written(self, folder: Path) -> Path:
        """Generated if it is not there."""
        path = folder / self.name
        if not (path / "_SUCCESS").exists():
            path.mkdir(parents=True, exist_ok=True)
            for number in range(self.count):
                pq.write_table(self.rows(number), path / f"part-{number:05d}.parquet", **self._options)
            (path / "_SUCCESS").touch()
        return path

    def rows(self, number: int) -> pa.Table:
        return as_columns(*simulate(1, self.shape.rows, np.random.default_rng(number), self.shape.width))

    @property
    def _options(self) -> dict[str, Any]:
        return {"use_dictionary": False, "row_group_size": -(-self.shape.rows // self.row_groups)}


@dataclass(frozen=True)
class Tables:
    """What each part of the suite reads."""

    small: Files = Files(200, Shape(5000, 20))
    large: Files = Files(2, Shape(166_000, 100), row_groups=5)
    long: Files = Files(12, Shape(166_000, 100))
    huge_group: Files = Files(1, Shape(1_330_000, 100))
    days: tuple[Files, ...] = (Files(30, Shape(5000, 20)), Files(2000, Shape(5000, 20)))


@dataclass(frozen=True)
class Remote:
    """The `spark` session's Hadoop settings lead to the `store`. Tables are generated in the `folder`."""

    spark: SparkSession
    store: Store
    folder: Path
    rounds: int

    def uploaded(self, files: Files) -> str:
        """The table's path in the store."""
        key = f"{BUCKET}/{files.name}"
        if self.store.unseen.get_file_info(key).type == fs.FileType.NotFound:
            fs.copy_files(str(files.written(self.folder)), key, destination_filesystem=self.store.unseen)
        return key

    def in_store(self, files: Files) -> ParquetSource:
        return ParquetSource(self.spark, f"s3a://{self.uploaded(files)}")

    def on_disk(self, files: Files) -> ParquetSource:
        return ParquetSource(self.spark, files.written(self.folder))

    def assembled(self, files: Files) -> DataFrame:
        table = self.spark.read.parquet(f"s3a://{self.uploaded(files)}")
        return VectorAssembler(inputCols=files.shape.names, outputCol="features").transform(table)

    def requests_of(self, run: Callable[[], Any]) -> list[Request]:
        self.store.requests()
        run()
        return self.store.requests()

    def compared(self, files: Files, runs: dict[str, Callable[[], Any]]) -> dict[str, tuple[Timing, int]]:
        """Each run's timing, and the number of its requests. The run that counts them also warms it up."""
        counts = {name: len(self.requests_of(run)) for name, run in runs.items()}
        contenders = {name: Contender(run, files.written(self.folder)) for name, run in runs.items()}
        return {name: (timing, counts[name]) for name, timing in take_turns(contenders, self.rounds).items()}


def _fit(files: Files, source: ParquetSource, **params: Any) -> Any:
    return LinearRegression(**PARAMS, featuresCols=files.shape.names, **params).fit(source)


def _against_pyarrow(remote: Remote, files: Files) -> list[Any]:
    """Each run lists the files and reads their footers, as pyarrow's does."""
    key = remote.uploaded(files)
    runs: dict[str, Callable[[], Any]] = {
        "pyarrow": lambda: len(ds.dataset(key, filesystem=remote.store.filesystem).to_table()),
        "store": partial(_fit, files, remote.in_store(files)),
        "disk": partial(_fit, files, remote.on_disk(files)),
    }
    (peer, peers_requests), (ours, requests), (local, _) = remote.compared(files, runs).values()
    times = [f"{peer.seconds:.2f}", f"{ours.seconds:.2f}", f"{peer.ratio_to(ours):.2f}", f"{local.seconds:.2f}"]
    return [files, peers_requests, requests, *times, _gap(ours, local)]


def _against_spark(remote: Remote, files: Files) -> list[Any]:
    """Only the fit is timed, as in the scripts."""
    frame = remote.assembled(files)
    runs: dict[str, Callable[[], Any]] = {
        "Spark": lambda: SparkLinearRegression(**PARAMS).fit(frame),
        "directRead=False": lambda: LinearRegression(**PARAMS, directRead=False).fit(frame),
        "direct": lambda: LinearRegression(**PARAMS).fit(frame),
    }
    (peer, _), (through_spark, _), (direct, requests) = remote.compared(files, runs).values()
    times = [f"{peer.seconds:.1f}", through_spark.against(peer), direct.against(peer)]
    return [files, *times, direct.result.summary.reader, requests, _gap(direct, peer)]


def _gap(one: Timing, other: Timing) -> str:
    return f"{np.abs(one.result.coefficients - other.result.coefficients).max():.0e}"


def _waits(requests: list[Request]) -> list[int]:
    """The pages of a listing cannot overlap, so only its first counts as a round trip."""
    return [len(requests), round_trips([each for each in requests if "continuation-token" not in each.target], DELAY)]


def _refit(remote: Remote, files: Files) -> list[Any]:
    """After one new file."""
    key, statistics = remote.uploaded(files), f"s3a://{BUCKET}/{files.name}-statistics"
    _fit(files, remote.in_store(files), statisticsPath=statistics)
    pq.write_table(files.rows(files.count), f"{key}/today.parquet", filesystem=remote.store.unseen)
    remote.store.requests()
    summary = _fit(files, remote.in_store(files), statisticsPath=statistics).summary
    return [f"a refit that reads {summary.numFilesRead} of {files.count + 1:,} files", *_waits(remote.store.requests())]


def _saving(remote: Remote, files: Files) -> Iterator[list[Any]]:
    model, path = _fit(files, remote.in_store(files)), f"s3a://{BUCKET}/model"
    yield ["saving a model", *_waits(remote.requests_of(lambda: model.write().session(remote.spark).save(path)))]
    overwrite = model.write().session(remote.spark).overwrite()
    yield ["overwriting it", *_waits(remote.requests_of(lambda: overwrite.save(path)))]
    with_keys = remote.store.uri_with_keys("model")
    yield ["`LocalModel.load`", *_waits(remote.requests_of(lambda: LocalModel.load(with_keys)))]


def _memory(remote: Remote, files: Files) -> str:
    """Workers keep what they have grown to, so the disk goes first."""
    sources = {"a disk": remote.on_disk(files), "the store": remote.in_store(files)}
    lines = [[name, f"{peaks(partial(_fit, files, source)).worker:.0f}"] for name, source in sources.items()]
    return markdown([f"{files}, in one row group, from", "largest Python worker so far, MB"], lines)


def remote_fits(spark: SparkSession, folder: Path, rounds: int, tables: Tables) -> Iterator[str]:
    """The comparison with Spark needs its S3A connector on the classpath."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch, s3_server(Path(scratch), DELAY) as store:
        session = spark.newSession()
        for key, value in store.hadoop_settings.items():
            session.conf.set(key, value)
        remote = Remote(session, store, folder, rounds)
        yield f"The store is {store.name}, and answers {1000 * DELAY:.0f} ms late. Median of {rounds}."
        header = ["ParquetSource", "pyarrow's requests", "our requests", "pyarrow.dataset, seconds", "the fit"]
        header += ["the fit over pyarrow", "the fit from a disk", "coefficients differ by"]
        yield markdown(header, [_against_pyarrow(remote, files) for files in (tables.small, tables.large)])
        if connector_for(session, f"s3a://{BUCKET}"):
            header = ["a DataFrame on s3a://", "Spark", "directRead=False", "the default", "its reader", "its requests"]
            lines = [_against_spark(remote, files) for files in (tables.small, tables.large, tables.long)]
            yield markdown([*header, "coefficients differ by"], lines)
        else:
            yield "This Spark has no S3A connector, so DataFrames were not tried."
        lines = [*(_refit(remote, files) for files in tables.days), *_saving(remote, tables.small)]
        yield markdown(["on the driver", "requests", "round trips in a row, at most"], lines)
        yield _memory(remote, tables.huge_group)
