"""A Parquet table in a store for which Spark has no connector. Its tasks read it with pyarrow."""

from pyspark.sql import SparkSession

from spark_enet.files.options import InputOptions
from spark_enet.files.readable import readable_schema
from spark_enet.files.table import Table
from spark_enet.files.typed import TypedTable
from spark_enet.runtime.private import spark_type
from spark_enet.sources.base import Reading
from spark_enet.sources.columns.schema import Field
from spark_enet.sources.parquet.file_table import FileTable, by_name
from spark_enet.sources.parquet.frames import frame_of
from spark_enet.sources.parquet.source import listed_once
from spark_enet.sources.parquet.written_values import typed_partition
from spark_enet.sources.spark.dataframe import kind_of


def open_parquet(spark: SparkSession, location: str, options: InputOptions) -> Table:
    """As Spark's reader does with mergeSchema, it has the columns of every file, and then the partitions."""
    source, listing, store = listed_once(spark, location)
    paths = [file.key for file in listing.files]
    partitions = {key: typed_partition(texts) for key, texts in listing.partitions.items()}
    merged, unreadable = readable_schema(store, paths)
    stored = [field for field in merged if field.name.lower() not in map(str.lower, partitions)]
    fields = [field.jsonValue() for field in stored]
    fields += [{"name": key, "type": spark_type(values.type).jsonValue()} for key, values in partitions.items()]
    match = by_name([Field(each.name, kind_of(each.dataType), each.dataType.simpleString()) for each in stored], None)
    frame = frame_of(FileTable(spark, store, paths, partitions, Reading("direct")), fields, match)
    table = TypedTable("parquet", location, frame, options, unreadable)
    table.source = source
    return table
