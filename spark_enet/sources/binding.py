"""From what a user passes to `fit` or `evaluate`, to a source."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from spark_enet.errors import InputError, Unreachable, Unreadable, reason_of
from spark_enet.results.encoding import Features
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.base import Source, T
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.delta.source import DeltaSource
from spark_enet.sources.direct import bind_directly
from spark_enet.sources.parquet.source import ParquetSource
from spark_enet.sources.parquet.through_spark import with_trimmed_levels
from spark_enet.sources.spark.dataframe import DataFrameSource
from spark_enet.sources.spark.staged import StagedSource


def is_dataframe(dataset: Any) -> bool:
    """In Spark 3.5 the classic and Connect DataFrames share no base class."""
    return hasattr(type(dataset), "mapInArrow")


def bind(dataset: Any, roles: Roles, features: Features | None = None) -> Source:
    """`features` are a fitted model's."""
    if isinstance(dataset, ArraySource):
        return dataset.bind(skip_invalid=roles.skip_invalid, folds=roles.folds, asked=roles, features=features)
    if isinstance(dataset, ParquetSource | DeltaSource):
        return dataset.bind(roles, features)
    if is_dataframe(dataset):
        return DataFrameSource.bind(dataset, roles, features)
    raise InputError(
        f"Expected a Spark DataFrame, a ParquetSource, a DeltaSource or an ArraySource, not {type(dataset).__module__}."
        f"{type(dataset).__name__}. Wrap arrays as ArraySource(x, y)."
    )


def with_source(
    work: Callable[[Source], T], dataset: Any, roles: Roles, features: Features | None = None, *, direct: bool
) -> T:
    """A DataFrame is read by the quickest route that is allowed and safe: its files directly; or the inputs of its
    feature stages through Spark; or all of it through Spark. If a task finds a route unsafe, the work starts again.

    A ParquetSource or a DeltaSource goes through Spark too, if pyarrow cannot get at its files.
    """
    start, why = time.perf_counter(), "directRead is off"

    def timed(source: Any, why: str | None = None) -> Source:
        return replace(source, how=replace(source.how, why=why, seconds=time.perf_counter() - start))

    if isinstance(dataset, ParquetSource | DeltaSource):
        try:
            return work(bind(dataset, roles, features))
        except Unreachable as reason:
            frame, why = dataset._through_spark(reason), reason.cause
        frame = with_trimmed_levels(frame, roles) if dataset.trim else frame
        return work(timed(DataFrameSource.bind(frame, roles, features), why))
    if not is_dataframe(dataset) or dataset.isStreaming:
        return work(bind(dataset, roles, features))
    if direct:
        try:
            return work(timed(bind_directly(dataset, roles, features)))
        except Unreadable as reason:
            why = reason_of(reason)
    if direct and roles.vector:
        with suppress(Unreadable):
            staged = StagedSource.of(dataset, roles, features)
            return work(timed(staged, f"{why}; the tasks built the features"))
    return work(timed(DataFrameSource.bind(dataset, roles, features), why))
