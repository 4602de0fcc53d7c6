"""Who makes the driver's requests for a place: pyarrow, which is quick, or else Spark."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

from spark_enet.errors import InputError, Unreachable, logger
from spark_enet.runtime.handles import classic_context, has_connector
from spark_enet.runtime.quiet import without_traces
from spark_enet.store.credentials import has_own_s3_endpoint, is_left_to_spark, storage_for
from spark_enet.store.storage import Storage
from spark_enet.store.uris import BUCKET_STORES, store_of


class Access:
    """It is shared by a place and those that are made of it, so that pyarrow is turned away only once."""

    def __init__(self, spark: Any, root: str, query: str = "") -> None:
        self.spark, self.query = spark, query
        self.root = root if query else _as_spark_spells(spark, root)
        self.is_respelled = self.root != root

    @classmethod
    def by(cls, storage: Storage, spark: Any = None) -> Access:
        access = cls(spark, storage.root)
        access.storage = storage
        return access

    @cached_property
    def spark_reaches(self) -> bool:
        return not self.query and _reaches(self.spark, self.root)

    @cached_property
    def storage(self) -> Storage | None:
        """None where it is left to Spark."""
        if self._is_sparks():
            return None
        if self.spark is None and store_of(self.root) not in (*BUCKET_STORES, "hdfs"):
            raise InputError(f"Reaching {self.root} needs Spark. Start a SparkSession first.")
        try:
            return storage_for(self.spark, self.root, self.query)
        except Unreachable as error:
            self.give_way(error)
            return None

    def _is_sparks(self) -> bool:
        """A Connect client cannot see all of its server's settings, so it might take a name for another bucket."""
        if self.spark is None or self.query:
            return False
        if store_of(self.root) not in BUCKET_STORES:
            return True
        return (classic_context(self.spark) is None or is_left_to_spark(self.spark, self.root)) and self.spark_reaches

    def give_way(self, error: Unreachable) -> None:
        """From now on Spark makes the requests. If it cannot, the error is raised."""
        if not self.spark_reaches:
            raise error
        logger.info("Going through Spark, which is slower. %s.", error.cause)
        self.leave_to_spark()

    def leave_to_spark(self) -> None:
        self.storage = None


def _reaches(spark: Any, root: str) -> bool:
    with without_traces():
        return has_connector(spark, root)


def _as_spark_spells(spark: Any, root: str) -> str:
    """Outside EMR and Databricks, Spark knows S3 only as s3a://."""
    if spark is None or not root.startswith(("s3://", "s3n://")):
        return root
    if root.startswith("s3:") and _reaches(spark, root):
        return root
    other = re.sub("^s3n?", "s3a", root)
    return other if _reaches(spark, other) and not has_own_s3_endpoint(spark, root) else root
