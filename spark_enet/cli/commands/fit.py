"""spark-enet fit."""

import argparse
import json
import warnings
from contextlib import ExitStack, suppress
from dataclasses import replace

import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from spark_enet import DeltaSource, SubsampledElasticNet, SubsampledElasticNetCV, SubsampledElasticNetModel
from spark_enet.cli.checks import oddities, refusal, suspects
from spark_enet.cli.checks.precheck import estimator_params
from spark_enet.cli.commands import outputs
from spark_enet.cli.commands.classes import find_classes, with_classes
from spark_enet.cli.commands.training_data import (
    choose_columns,
    column_params,
    is_index,
    needed_columns,
    numbers_of,
    training_data,
)
from spark_enet.cli.reports import report
from spark_enet.cli.reports.record import Run, estimates
from spark_enet.cli.session import spark_session
from spark_enet.errors import (
    AccuracyWarning,
    ColumnFault,
    ConvergenceWarning,
    SparkEnetError,
    first_line,
    logger,
    without_credentials,
)
from spark_enet.files.census import bad_values_in
from spark_enet.files.opening import open_table
from spark_enet.files.table import Table
from spark_enet.ml.estimator import BaseEstimator
from spark_enet.sources.columns.roles import Roles
from spark_enet.store import checks, documents, writing
from spark_enet.store.paths import Place


def run(args: argparse.Namespace) -> str:
    """The flags have passed the checks of `precheck`."""
    estimator = _estimator(args)
    this = Run(args.input, args.output, estimator, args.where)
    with ExitStack() as stack:
        record = outputs.record_without_spark(args)
        try:
            spark = stack.enter_context(spark_session(args))
            this.spark_version, record = spark.version, None  # one that fails its own check must not be written
            inputs = checks.places_read(spark, args.input)
            record = outputs.checked_record(spark, args, inputs)
            page = outputs.checked_others(spark, args, inputs)
            model, assessment = _fit(spark, this, estimator, args)
            this.model = model
            if page:  # also for a fit that is about to be refused: the page shows why
                writing.write_text(page, report.page(model, without_credentials(args.input), assessment))
            _require_close(model, args.max_excess_loss)
            _require_good(model, args.min_r2)
            _save(spark, model, this, args)
        except BaseException as error:  # an interrupted run has failed too
            if record:
                with suppress(SparkEnetError):
                    writing.write_text(record, json.dumps(this.record(first_line(error))))
            raise
    return json.dumps({**estimates(model), **this.record()}) if args.json else model.summary.toText(bool(args.verbose))


def _estimator(args: argparse.Namespace) -> BaseEstimator:
    params = estimator_params(args)
    kind = SubsampledElasticNetCV if args.cv else SubsampledElasticNet
    return kind.as_published(**params) if args.as_published else kind(**params)


def _fit(
    spark: SparkSession, this: Run, estimator: BaseEstimator, args: argparse.Namespace
) -> tuple[SubsampledElasticNetModel, str]:
    """If there is to be a report, also gives its section on how well the model predicts."""
    table = refusal.opened_and_checked(lambda options: open_table(spark, args.input, options, logger.info), args)
    assert table is not None
    this.table_version = table.source.version if isinstance(table.source, DeltaSource) else None
    roles, _ = choose_columns(table, args)
    left_out = [name for name in table.columns if name not in (*roles.features, *roles.scalars)]
    estimator.setParams(**column_params(roles))
    _announce(table, roles, left_out, args)
    counts_bad = table.options.bad_is_missing
    rows = table.marking_bad_values() if counts_bad else table
    is_one_scan = (
        args.method == "exact" and estimator.getFamily() == "gaussian" and estimator.getHandleInvalid() != "impute"
    )
    scans_once = is_one_scan and not (counts_bad or args.report)
    with training_data(spark, rows, table.options, roles, scans_once=scans_once) as data, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        classes = find_classes(data, roles.label, args.positive) if table.worded_label else []
        data = with_classes(data, roles.label, classes)
        try:
            model = estimator.fit(data)
            suspects.refuse_ids(table, model, args.categorical or ())
        except ColumnFault as first:
            raise refusal.after_scan(table, args, roles, first=first) from None
        summary = model.summary
        summary.leftOutColumns.extend(left_out)
        summary.warnings.extend(suspects.warnings(table, data, model, roles, args.categorical or ()))
        summary.notes.extend(oddities.notes(data, roles))
        if counts_bad:
            summary.badValuesBy.update(bad_values_in(table, needed_columns(rows, roles), numbers_of(table, roles)))
            summary.warnings.extend(suspects.many_bad_values(model))
        if classes:
            summary.notes.append(f"The model predicts the probability of {classes[1]!r}, against {classes[0]!r}.")
        assessment = ""
        if args.report:
            assessment = report.assess(
                model, data, lambda: with_classes(needed_columns(rows, roles), roles.label, classes)
            )
    model.reading = replace(table.conventions(), classes=classes)
    for warning in summary.warnings:
        logger.warning("warning: %s", warning)
    return model, assessment


def _announce(table: Table, roles: Roles, left_out: list[str], args: argparse.Namespace) -> None:
    asked = set(map(table.resolve, args.exclude or ()))
    for name in left_out:
        if args.features is None and name not in asked and is_index(table, name):
            logger.info(
                "Leaving out %r, which has no name of its own, as R's and pandas' row labels have none. To fit it, "
                "name it in --features.",
                name,
            )
    if roles.categorical:
        logger.info("One-hot encoding: %s", ", ".join(roles.categorical))


def _require_close(model: SubsampledElasticNetModel, limit: float | None) -> None:
    if limit is None:
        return
    excess, doubts = model.summary.relativeExcessLoss, model.summary.doubts
    if excess > limit:
        reason = f"its objective is about {excess:.2g} above the full fit's. Raise --sketch-size or --refine-passes."
    elif doubts:
        reason = f"its closeness is in doubt. {doubts[0]}"
    else:
        return
    raise SparkEnetError(f"The model was not saved, as it fails --max-excess-loss {limit:g}: {reason}")


def _require_good(model: SubsampledElasticNetModel, least: float | None) -> None:
    held_out = model.summary.heldOutQuality
    quality = held_out or model.summary.quality
    if least is not None and (quality is None or quality.r2 is None or quality.r2 < least):
        rows = "held-out" if held_out else "training"
        raise SparkEnetError(f"The model was not saved, as it fails --min-r2 {least:g}: on the {rows} rows, {quality}.")


def _save(spark: SparkSession, model: SubsampledElasticNetModel, this: Run, args: argparse.Namespace) -> None:
    # The output was checked before the fit, and the report or the statistics may since have been written into it.
    written = [Place.of_file(spark, path) for path in (args.report, args.statisticsPath) if path]
    holds_others = any(map(Place.of(spark, args.output).holds, written))
    model.runRecord = this.record()
    writer = model.write().session(spark)
    (writer.overwrite() if args.overwrite or holds_others else writer).save(args.output)
    logger.info("Saved the model to %s", args.output)
    if args.run_record:
        writing.write_text(Place.of_file(spark, args.run_record), json.dumps(model.runRecord))
    if args.save_sketch and args.save_sketch.endswith(".parquet"):
        with documents.writing(Place.of_file(spark, args.save_sketch)) as file:
            pq.write_table(model.summary.sketch.to_arrow(), file)
    elif args.save_sketch:
        model.summary.sketch.save(args.save_sketch, overwrite=True)
