"""From what a user passes to `fit` or `evaluate`, to a source."""

from typing import Any

from spark_enet.errors import InputError
from spark_enet.results.encoding import Features
from spark_enet.sources.arrays import ArraySource
from spark_enet.sources.base import Source
from spark_enet.sources.dataframe import DataFrameSource
from spark_enet.sources.parquet import ParquetSource
from spark_enet.sources.validation import Roles


def is_dataframe(dataset: Any) -> bool:
    """In Spark 3.5 the classic and Connect DataFrames share no base class."""
    return hasattr(type(dataset), "mapInArrow")


def bind(dataset: Any, roles: Roles, features: Features | None = None) -> Source:
    """`features` are a fitted model's."""
    if isinstance(dataset, ArraySource):
        return dataset.bind(skip_invalid=roles.skip_invalid, folds=roles.folds, asked=roles, features=features)
    if isinstance(dataset, ParquetSource):
        return dataset.bind(roles, features)
    if is_dataframe(dataset):
        return DataFrameSource.bind(dataset, roles, features)
    raise InputError(
        f"Expected a Spark DataFrame, a ParquetSource or an ArraySource, not {type(dataset).__module__}."
        f"{type(dataset).__name__}. Wrap arrays as ArraySource(x, y)."
    )
