"""spark-enet predict."""

import argparse
import json

from spark_enet import SubsampledElasticNetModel, sql
from spark_enet.cli.arguments import input_options, require
from spark_enet.cli.session import spark_session
from spark_enet.errors import logger
from spark_enet.files.opening import open_table
from spark_enet.store import checks, writing
from spark_enet.store.paths import Place, literal


def run(args: argparse.Namespace) -> str:
    require(args, "model", "input", "output")
    options = input_options(args)
    with spark_session(args) as spark:
        output = Place.of(spark, args.output)
        checks.check_table(
            output, args.overwrite, [*checks.places_read(spark, args.input), Place.of(spark, args.model)]
        )
        model = SubsampledElasticNetModel.read().session(spark).load(args.model)
        table = open_table(spark, args.input, options, logger.info)
        fitted = model.toLocal().features
        columns = [table.resolve(column) for column in fitted.columns]
        model.setParams(**({"featuresCol": columns[0]} if fitted.vector else {"featuresCols": columns}))
        model.setPredictionCol(args.prediction_col or model.getPredictionCol())
        features = model.toLocal().features
        numbers = [] if features.vector else [column for column in columns if column not in features.levels]
        numbers += [model.getLabelCol()] if table.columns.get(model.getLabelCol()) == "number" else []
        dates = [column for column in features.levels if table.columns[column] not in ("number", "text")]
        frame = table.frame(numbers, dates, features.width, verbatim=True)
        logger.info("predict ...")
        writing.write_table(model.transform(frame), output, args.overwrite)

        # Counting in the output reads a few Parquet columns, where counting in the input would parse it again.
        conditions = ["true", f"{sql.name(model.getPredictionCol())} IS NULL"]
        conditions += map(features.unseen_sql, features.levels)
        written = spark.read.parquet(literal(output.uri))
        rows, nulls, *counts = written.selectExpr(*(f"count_if({condition})" for condition in conditions)).collect()[0]
    unseen = {column: count for column, count in zip(features.levels, counts, strict=True) if count}
    for column, count in unseen.items():
        logger.warning(f"warning: {count:,} rows have a level of {column!r} unseen in training, which adds nothing.")
    if args.json:
        return json.dumps({"output": args.output, "rows": rows, "nullPredictions": nulls, "unseenLevels": unseen})
    return (
        f"Wrote {rows:,} rows to {args.output}: {nulls:,} have a null feature and so a null prediction, and "
        f"{sum(unseen.values()):,} values were unseen levels."
    )
