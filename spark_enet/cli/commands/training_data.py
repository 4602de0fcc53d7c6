"""From an input and the column flags, to what an estimator fits."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_enet import DeltaSource, ParquetSource, sql
from spark_enet.errors import InputError, logger
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Table
from spark_enet.limits import check_width
from spark_enet.runtime.session import persisted
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet.source import listed_once

_INDEX = re.compile(
    r"__index_level_\d+__|Unnamed: 0(\.\d+)*"
)  # as pandas saves it, or reads it back and saves it again


def choose_columns(table: Table, args: argparse.Namespace) -> tuple[Roles, list[str]]:
    """The flags' columns, as the table spells them; less those that are neither numbers nor text, which come second."""
    if args.features is not None and args.exclude is not None:
        raise InputError("--features and --exclude are both given. Keep one.")
    label = table.resolve(args.label)
    if args.family == "binomial" and (args.positive is not None or _holds_words(table, label)):
        table.worded_label = label
    given = (args.weight_col, args.foldCol, args.offset, args.exposure)
    weight, fold, offset, exposure = (None if name is None else table.resolve(name) for name in given)
    declared = [table.resolve(name) for name in args.categorical or ()]
    if args.features is None:
        left_out = {label, weight, fold, offset, exposure, *map(table.resolve, args.exclude or ())}
        features = [name for name in table.columns if name not in left_out]
        features = [name for name in features if name in declared or not is_index(table, name)]
    else:
        features = [table.resolve(name) for name in args.features]
    check_width(len(features))
    if not features:
        raise InputError(f"{table.location} has no column left to be a feature. Check --exclude and --separator.")
    if stray := [name for name in declared if name not in features]:
        raise InputError(f"--categorical names {stray[0]!r}, which is not among the features.")
    for name in features:
        if table.columns[name] == "vector" and len(features) > 1:
            raise InputError(f"Column {name!r} holds vectors, so it must be the only feature: --features {name}.")
    table.examine([name for name in features if table.columns[name] == "text" and name not in declared])
    undecided = [name for name in features if table.columns[name] == "other" and name not in declared]
    vector, features = table.columns[features[0]] == "vector", [name for name in features if name not in undecided]
    categorical = tuple(name for name in features if name in declared or table.columns[name] == "text")
    roles = Roles(tuple(features), vector, label, weight, categorical, fold, offset=offset, exposure=exposure)
    return roles, undecided


def _holds_words(table: Table, name: str) -> bool:
    """A typed table's text may be numbers all the same."""
    return table.columns[name] == "text" and table.examine([name])[name].kind == "text"


def is_index(table: Table, name: str) -> bool:
    """Whether it has no name of its own, as R's and pandas' row labels have none."""
    return (table.unnamed_first and name == next(iter(table.columns))) or bool(_INDEX.fullmatch(name))


def numbers_of(table: Table, roles: Roles) -> list[str]:
    """The columns that must hold one number a row."""
    numbers = dict.fromkeys([*(() if roles.vector else roles.numbers), *roles.scalars])
    return [name for name in numbers if name != table.worded_label]


def texts_of(table: Table, roles: Roles) -> list[str]:
    return [*roles.categories, *filter(None, [table.worded_label])]


def needed_columns(table: Table, roles: Roles) -> DataFrame:
    needed = dict.fromkeys([*roles.features, *roles.scalars])
    return table.frame(numbers_of(table, roles), texts_of(table, roles)).selectExpr(*map(sql.name, needed))


def column_params(roles: Roles) -> dict[str, Any]:
    params = roles.column_params()
    return params if roles.fold is None else {**params, "foldCol": roles.fold}


@contextmanager
def training_data(
    spark: SparkSession, table: Table, options: InputOptions, roles: Roles, *, scans_once: bool
) -> Iterator[Any]:
    if table.format == "parquet" or table.source:
        try:
            source = _files(spark, table, options, roles)
        except InputError as reason:
            logger.info("Reading the files as a DataFrame, which may be slower: %s", reason)
        else:
            yield source
            return
    frame = needed_columns(table, roles)
    if not table.parsed_from_text or scans_once:
        yield frame
        return
    with persisted(frame):  # to parse the text only once
        yield frame


def _files(spark: SparkSession, table: Table, options: InputOptions, roles: Roles) -> ParquetSource | DeltaSource:
    if options != InputOptions(format=options.format, bad_values=options.bad_values):
        raise InputError("--where and the other input flags are applied by Spark.")
    if table.worded_label:
        raise InputError("Spark turns the label's two values into 0 and 1.")
    source = table.source or listed_once(spark, table.location)[0]
    source.bind(roles)
    return source
