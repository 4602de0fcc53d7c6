"""Tables in the tests' S3 store, and sessions with the Hadoop connectors that PySpark does not ship."""

import re

import pyarrow as pa
from pyarrow import fs

from tests.support import write_parquet

PYARROW = "(?i)user-agent: aws-sdk-cpp"
FILE_COMMITTER = "org.apache.hadoop.mapreduce.lib.output.FileOutputCommitterFactory"
DENIED = (PYARROW, 403, "AccessDenied", 10**6)
NO_CONNECTOR = {"spark.hadoop.fs.s3a.impl": "no.Connector", "spark.hadoop.fs.s3a.impl.disable.cache": "true"}
S3A = {"fs.s3a.impl": "org.apache.hadoop.fs.s3a.S3AFileSystem"}
S3A |= {"fs.s3a.attempts.maximum": "1", "fs.s3a.retry.limit": "1", "fs.s3a.retry.interval": "1ms"}
S3A |= {"fs.s3a.retry.throttle.limit": "1", "fs.s3a.retry.throttle.interval": "1ms"}


def upload(store, folder, name=None):
    """Unseen by the proxy. Gives the URI."""
    key = f"bucket/{name or folder.name}"
    for file in [folder] if folder.is_file() else (each for each in folder.rglob("*") if each.is_file()):
        target = key if file == folder else f"{key}/{file.relative_to(folder)}"
        with store.unseen.open_output_stream(target, compression=None) as output:
            output.write(file.read_bytes())
    return f"s3://{key}"


def stored_table(store, tmp_path, table, sizes=None, name="table", **options):
    write_parquet(tmp_path / "bucket" / name, pa.table(table), sizes, **options)
    return upload(store, tmp_path / "bucket" / name)


def keys_in(store, folder):
    found = store.unseen.get_file_info(fs.FileSelector(f"bucket/{folder}", recursive=True, allow_not_found=True))
    return sorted(each.path.removeprefix(f"bucket/{folder}/") for each in found if each.is_file)


def content(store, key):
    with store.unseen.open_input_file(f"bucket/{key}") as file:
        return file.read()


def on_files(requests):
    return [each for each in requests if each.target.endswith(".parquet")]


def ranges_read(requests):
    """Of Parquet files, each as its target, its start and its stop."""
    return [(each.target, *each.range) for each in on_files(requests) if each.range]


def by_pyarrow(requests):
    return [each for each in requests if re.search(PYARROW, each.head)]


def with_settings(spark, settings):
    """A new session. A setting of None is left out."""
    session = spark.newSession()
    for key, value in settings.items():
        if value is not None:
            session.conf.set(key, value)
    return session


def with_connector(spark, scheme, host, folder, settings=None):
    """A session in which Spark's own readers find scheme://host in a local folder."""
    folder.mkdir(exist_ok=True)
    own = {
        f"fs.{scheme}.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
        f"fs.{scheme}.impl.disable.cache": "true",
        f"mapreduce.outputcommitter.factory.scheme.{scheme}": FILE_COMMITTER,
        f"fs.viewfs.mounttable.{host or 'default'}.linkFallback": folder.as_uri(),
    }
    return with_settings(spark, own | (settings or {}))
