"""Tables in the tests' S3 store, and stand-ins for the Hadoop connectors that PySpark does not ship."""

import pyarrow as pa
from pyarrow import fs

from tests.support import write_parquet

PYARROW = "(?i)user-agent: aws-sdk-cpp"
FILE_COMMITTER = "org.apache.hadoop.mapreduce.lib.output.FileOutputCommitterFactory"
DENIED = (PYARROW, 403, "AccessDenied", 10**6)


def upload(store, folder, name=None):
    """Unseen by the proxy. Gives the URI."""
    key = f"bucket/{name or folder.name}"
    for file in [folder] if folder.is_file() else (each for each in folder.rglob("*") if each.is_file()):
        target = key if file == folder else f"{key}/{file.relative_to(folder)}"
        with store.unseen.open_output_stream(target, compression=None) as output:
            output.write(file.read_bytes())
    return f"s3://{key}"


def stored_table(store, tmp_path, table, sizes=None, name="table", **options):
    """It is in the store, and at the same path in the folder that `with_connector` gives to Spark."""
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


def with_connector(spark, scheme, host, folder, settings=None):
    """A session in which Spark's own readers find scheme://host in a local folder."""
    folder.mkdir(exist_ok=True)
    session = spark.newSession()
    own = {
        f"fs.{scheme}.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
        f"fs.{scheme}.impl.disable.cache": "true",
        f"mapreduce.outputcommitter.factory.scheme.{scheme}": FILE_COMMITTER,
        f"fs.viewfs.mounttable.{host or 'default'}.linkFallback": folder.as_uri(),
    }
    for key, value in (own | (settings or {})).items():
        session.conf.set(key, value)
    return session
