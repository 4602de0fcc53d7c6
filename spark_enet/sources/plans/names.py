"""A StandardScaler drops the names of a vector's entries. They are still on its input, in the plan."""

import json
from contextlib import suppress
from typing import Any

from pyspark.sql import DataFrame

from spark_enet.runtime.handles import classic_context
from spark_enet.runtime.private import analysed_plan, connect_scaler_input
from spark_enet.sources.plans import stages
from spark_enet.sources.plans.catalyst import MOST_STEPS, aliases, class_of, reading_plan, selected
from spark_enet.sources.spark.dataframe import schema_of


def with_names_through_scaler(frame: DataFrame, column: str) -> DataFrame:
    """The frame, in which a scaler's output has the metadata of its input. Names are never worth a failure."""
    with suppress(Exception):
        field = schema_of(frame).find(column)
        if field is not None and field.declared_width() and not field.attribute_names():
            is_classic = classic_context(frame.sparkSession) is not None
            metadata = (_input_metadata if is_classic else connect_scaler_input)(frame, field.name)
            if metadata and metadata["ml_attr"]["num_attrs"] == field.declared_width():
                return frame.withMetadata(field.name, metadata)
    return frame


def _input_metadata(frame: DataFrame, column: str) -> dict[str, Any] | None:
    """Follow the column down through filters, splits and new names, to the expression that makes it."""
    spark = frame.sparkSession
    with reading_plan(spark):
        plan = analysed_plan(selected(frame, [column]))
        number = plan.output().head().exprId().id()
        for _ in range(MOST_STEPS):
            made = (
                [alias for alias in aliases(spark, plan) if alias.number == number]
                if class_of(plan) == "Project"
                else []
            )
            for value in (alias.children[0] for alias in made):
                if value.name != "AttributeReference":
                    is_scaler = (
                        value.name == "ScalaUDF" and stages.name_of(value.jvm.function()) == "StandardScalerModel"
                    )
                    return json.loads(value.children[0].jvm.metadata().json()) if is_scaler else None
                number = value.number
            if plan.children().size() != 1:
                break
            plan = plan.children().head()
    return None
