"""Where the outputs of `fit` go. The run record is checked first, so that it can tell of any later refusal."""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from glob import escape, glob
from itertools import permutations

from pyspark.sql import SparkSession

from spark_enet.cli.flags.parser import as_flag
from spark_enet.cli.reports import report
from spark_enet.cli.reports.record import RECORD_BEGINS
from spark_enet.errors import InputError, Unreachable
from spark_enet.store import checks, local
from spark_enet.store.paths import Place
from spark_enet.store.sums_folder import SumsFolder

_FILES = {"run_record": RECORD_BEGINS, "report": report.BEGINS, "save_sketch": ""}  # how each begins


def record_without_spark(args: argparse.Namespace) -> Place | None:
    """In case Spark does not start: a record on this machine, if it is plainly no part of the input."""
    if not args.run_record or not local.is_local(args.run_record):
        return None
    written = str(local.as_path(args.input)) if local.is_local(args.input) else ""
    inputs = [Place.of(None, path) for path in {*glob(written), *glob(escape(written))}]
    return _checked(None, args, "run_record", inputs)


def checked_record(spark: SparkSession, args: argparse.Namespace, inputs: Sequence[Place]) -> Place | None:
    _refuse_shared(spark, args, only="--run-record")
    return _checked(spark, args, "run_record", inputs)


def checked_others(spark: SparkSession, args: argparse.Namespace, inputs: Sequence[Place]) -> Place | None:
    """Check the statistics, the model, the sketch and the report, and return the report's place."""
    _refuse_shared(spark, args)
    if args.statisticsPath:
        with suppress(Unreachable):  # nothing is stored there, and the fit says why
            checks.check_statistics(SumsFolder.at(spark, args.statisticsPath, None).place, inputs)
    checks.check_model(Place.of(spark, args.output), args.overwrite, inputs)
    _checked(spark, args, "save_sketch", inputs)
    return _checked(spark, args, "report", inputs)


def _refuse_shared(spark: SparkSession, args: argparse.Namespace, only: str | None = None) -> None:
    """No output may take another's place. A file may lie in the model's folder, beside its metadata."""
    places = {as_flag(name): Place.of_file(spark, path) for name in _FILES if (path := getattr(args, name))}
    if args.statisticsPath:
        places["--statistics-path"] = Place.of(spark, args.statisticsPath)
    places["--output"] = Place.of(spark, args.output) / local.METADATA
    for (flag, place), (other_flag, other) in permutations(places.items(), 2):
        if only in (None, flag, other_flag) and place.holds(other):
            raise InputError(f"{flag} and {other_flag} overlap, at {place}. Give each a place of its own.")


def _checked(spark: SparkSession | None, args: argparse.Namespace, name: str, inputs: Sequence[Place]) -> Place | None:
    if not (path := getattr(args, name)):
        return None
    config = [Place.of_file(spark, args.config)] if args.config else []
    checks.check_file(place := Place.of_file(spark, path), [*inputs, *config], begins=_FILES[name])
    return place
