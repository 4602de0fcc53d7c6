"""A task's keys stay out of files and messages. tests/deploy/test_keys.py searches all that a whole session writes."""

from functools import partial

import pytest
from pyspark.sql.types import StructType

from spark_enet import InputError
from spark_enet.sources.spark.shipping import frame_made_by
from spark_enet.store.arrow import S3, ArrowStore

SCHEMA = StructType().add("value", "long")


class Quoting:
    """Like a user's own filesystem whose error quotes its key. It fails as it is unpickled."""

    def __init__(self, key):
        self.key = key

    def __reduce__(self):
        return int, (self.key,)


def test_a_failed_task_does_not_give_spark_a_key_to_log(spark):
    key = "dummy-key-of-one-test"
    task = partial(print, ArrowStore(S3, {"secret_key": key}), Quoting(key))
    with pytest.raises(Exception, match=r"invalid literal for int\(\) with base 10: '\*\*\*'") as raised:
        frame_made_by(spark, task, 1, SCHEMA).collect()
    assert key not in str(raised.value)


def test_keys_that_pyspark_would_write_to_a_file_are_not_sent(spark):
    task = partial(print, ArrowStore(S3, {"secret_key": "dummy-key-of-one-test", "state": bytes(1 << 20)}))
    with pytest.raises(InputError, match="UDFCompressionThreshold"):
        frame_made_by(spark, task, 1, SCHEMA)
