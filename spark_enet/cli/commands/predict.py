"""spark-enet predict."""

import argparse
import json
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession

from spark_enet import SubsampledElasticNetModel
from spark_enet.cli.flags.arguments import input_options, require
from spark_enet.cli.reports.record import metrics
from spark_enet.cli.reports.scorecard import Scorecard
from spark_enet.cli.session import spark_session
from spark_enet.errors import by_column, logger, without_credentials
from spark_enet.files.census import bad_values_in
from spark_enet.files.opening import open_table
from spark_enet.files.options import InputOptions
from spark_enet.files.table import Table
from spark_enet.store import checks, writing
from spark_enet.store.paths import Place


def run(args: argparse.Namespace) -> str:
    require(args, "model", "input", "output")
    options, as_csv = input_options(args), args.output_format == "csv"
    with spark_session(args) as spark:
        output = Place.of(spark, args.output)
        inputs = [*checks.places_read(spark, args.input), Place.of(spark, args.model)]
        (checks.check_csv if as_csv else checks.check_table)(output, args.overwrite, inputs)
        if args.output_format is None and output.name.lower().endswith(".csv"):
            logger.warning(
                f"hint: {args.output} will be a folder of Parquet. For one CSV file, add --output-format csv."
            )
        model = SubsampledElasticNetModel.read().session(spark).load(args.model)
        model.setPredictionCol(args.prediction_col or model.getPredictionCol() or "prediction")
        table = _open(spark, args.input, options, model)
        scored = model.transform(_rows(table, model))
        card = Scorecard(scored.coalesce(1) if as_csv else scored, table, model)
        logger.info("predict ...")
        (writing.write_csv if as_csv else writing.write_table)(card.frame, output, args.overwrite)
        found, bad = card.result(), {}
        if table.options.bad_is_missing:  # it takes another scan
            bad = bad_values_in(table, _rows(table.marking_bad_values(), model), _numbers(model))
    for warning in filter(None, [table.left_out(), *found.warnings]):
        logger.warning("warning: %s", warning)
    shown = without_credentials(args.output)
    if args.json:
        counts = {
            "rows": found.rows,
            "nullPredictions": found.nulls,
            "unseenLevels": found.unseen,
            "filled": found.filled,
            "badValues": bad,
        }
        return json.dumps(
            {"output": shown, **counts, "labelledRows": found.labelled, "metrics": metrics(found.quality)}
        )
    text = (
        f"Wrote {found.rows:,} rows to {shown}: {found.nulls:,} have a null feature and so a null prediction, "
        f"and {sum(found.unseen.values()):,} values were unseen levels."
    )
    if bad:
        text += f" Cells that are no number were taken for missing, in {by_column(bad)}."
    if found.filled:
        text += f" {found.filled:,} missing values were filled."
    if classes := model.reading.classes:
        text += f" A prediction is the probability of {classes[1]!r}."
    if found.quality:
        text += f"\nOn the {found.labelled:,} rows with a label: {found.quality}."
    return text


def _open(spark: SparkSession, location: str, options: InputOptions, model: SubsampledElasticNetModel) -> Table:
    """As the training file was read. The model is given the table's spelling of its columns."""
    fitted, known = model.toLocal().features, model.reading
    levels = {column: finder.levels for column, finder in fitted.finders.items()}
    table = open_table(spark, location, replace(options, known=known, levels=levels), logger.info)
    if known.na_values and options.na_values is None:
        logger.info("As in the training file, these mean a missing value: %s", ", ".join(known.na_values))
    columns = [table.resolve(column) for column in fitted.columns]
    model.setParams(**({"featuresCol": columns[0]} if fitted.vector else {"featuresCols": columns}))
    offset, exposure = (name and table.resolve(name) for name in (model.getOffsetCol(), model.getExposureCol()))
    model.setParams(offsetCol=offset, exposureCol=exposure)
    return table


def _numbers(model: SubsampledElasticNetModel) -> list[str]:
    local = model.toLocal()
    others = local.features.columns if local.features.vector else local.features.levels
    return [column for column in local.columns if column not in others]


def _rows(table: Table, model: SubsampledElasticNetModel) -> DataFrame:
    features = model.toLocal().features
    dates = [column for column in features.levels if table.columns[column] not in ("number", "text")]
    return table.frame(_numbers(model), dates, features.width, verbatim=True)
