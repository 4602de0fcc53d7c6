"""Outputs are checked before any scan, and appear only when they are complete."""

import os
import uuid
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from spark_enet.errors import InputError, SparkEnetError
from spark_enet.sources.session import classic_context, named_stage
from spark_enet.store import hadoop, local


def check_file(path: str) -> None:
    """A file on this machine that is about to be written."""
    target = local.as_path(path).absolute()
    parent = next(folder for folder in target.parents if folder.exists())
    if target.is_dir() or not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}: it is a folder, or {parent} is not a folder that may be written to.")


def check_output(spark: SparkSession, output: str, overwrite: bool | None, *inputs: str) -> None:
    def full(path: str) -> str:
        return (os.path.realpath(local.as_path(path)) if hadoop.is_local(spark, path) else path).rstrip("/") + "/"

    if hadoop.exists(spark, output) and not overwrite:
        raise local.exists_error(output)
    for source in inputs:
        if full(source).startswith(full(output)) or full(output).startswith(full(source)):
            raise InputError(f"--output {output} overlaps {source}, which this run reads. Choose another place.")
    if hadoop.is_local(spark, output):
        check_file(os.path.join(local.as_path(output), uuid.uuid4().hex))


def check_table_output(spark: SparkSession, output: str, overwrite: bool | None, *inputs: str) -> None:
    """Overwriting a table deletes its folder, so that must hold nothing but a table."""
    check_output(spark, output, overwrite, *inputs)
    folder = local.as_path(output)
    if hadoop.is_local(spark, output) and folder.is_dir():
        for entry in folder.iterdir():
            if not entry.name.startswith(("part-", "_SUCCESS", "_temporary", "_started", "_committed", ".part-", "._")):
                raise InputError(
                    f"--overwrite would delete {entry}, which is not Spark's output. Move it, or write elsewhere."
                )


def write_table(frame: DataFrame, output: str, overwrite: bool | None) -> None:
    """As Parquet, to a hidden folder beside the output, which is then renamed. Connect cannot rename."""
    context = classic_context(frame.sparkSession)
    if context is None:
        with named_stage(frame.sparkSession, "write"):
            frame.write.mode("overwrite" if overwrite else "error").parquet(output)
        return
    path = context._jvm.org.apache.hadoop.fs.Path
    target = path(output)
    filesystem = target.getFileSystem(context._jsc.hadoopConfiguration())
    target = filesystem.makeQualified(target)
    draft, old = (path(target.getParent(), f".{target.getName()}.{uuid.uuid4().hex}.{end}") for end in ("tmp", "old"))
    try:
        with named_stage(frame.sparkSession, "write"):
            frame.write.parquet(draft.toString())
        if filesystem.exists(target) and not (overwrite and filesystem.rename(target, old)):
            raise local.exists_error(output)
        if not filesystem.rename(draft, target):
            filesystem.rename(old, target)
            raise SparkEnetError(f"The filesystem refused to rename the finished table to {output}.")
        filesystem.delete(old, True)
    finally:
        with suppress(Exception):
            filesystem.delete(draft, True)


def write_text(spark: SparkSession | None, path: str, text: str) -> None:
    """A path with a scheme goes through Spark, and becomes a folder that holds the text."""
    if spark is not None and not hadoop.is_on_disk(path, "file:"):
        hadoop.put(spark, path, text)
        return
    with local.replacing(local.as_path(path)) as draft:
        draft.write_text(text + "\n", encoding="utf-8")
