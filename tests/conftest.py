import os
import sys
from pathlib import Path
from types import SimpleNamespace

# The tests run two at a time, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"

import pyspark
import pytest
from hypothesis import HealthCheck, settings
from pyarrow import fs
from pyspark.sql import SparkSession

from tests.processes import QUICK_JVM, SPARK_BIN, free_port, server

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        uses_table = params.get("table", "arrays") != "arrays"
        if uses_table or {"spark", "session", "connect", "cluster"} & set(item.fixturenames):
            item.add_marker(pytest.mark.spark)


@pytest.fixture(scope="session")
def mounted(tmp_path_factory):
    """The folder behind viewfs://test/data, a Hadoop filesystem that Python cannot open directly."""
    return tmp_path_factory.mktemp("mounted")


@pytest.fixture
def remote(mounted):
    """Gives a local folder a name on that filesystem."""

    def mount(folder):
        (mounted / folder.name).symlink_to(folder)
        return f"viewfs://test/data/{folder.name}"

    return mount


@pytest.fixture(scope="session")
def spark(tmp_path_factory, mounted):
    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.python.unix.domain.socket.enabled", "true")  # over TCP every task waits on a delayed ACK
        .config("spark.driver.memory", "2g")
        .config("spark.driver.extraJavaOptions", QUICK_JVM)
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.hadoop.fs.viewfs.mounttable.test.link./data", mounted.as_uri())
        .getOrCreate()
    )
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture(scope="session")
def connect_url(tmp_path_factory):
    if not list(Path(pyspark.__file__).parent.glob("jars/spark-connect_*")):
        pytest.skip("this PySpark ships no Connect server")
    port, folder = free_port(), tmp_path_factory.mktemp("connect")
    conf = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
    }
    command = [SPARK_BIN / "spark-submit", "--master", "local[2]", "--driver-java-options", QUICK_JVM]
    command += [f"--conf={key}={value}" for key, value in conf.items()]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with server(command, port, folder):
        yield f"sc://127.0.0.1:{port}"


@pytest.fixture(scope="session")
def _connect_client(connect_url):
    from pyspark.sql.connect.session import SparkSession as ConnectSession

    client = ConnectSession(connect_url)
    yield client
    client.stop()


@pytest.fixture
def connect(_connect_client, monkeypatch):
    """A client of a real Connect server in another process, with PySpark in its Connect mode."""
    monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
    monkeypatch.setattr(type(_connect_client), "_default_session", _connect_client)
    monkeypatch.setattr(type(_connect_client)._active_session, "session", _connect_client, raising=False)
    return _connect_client


@pytest.fixture(params=["spark", "connect"], ids=["classic", "connect"])
def session(request):
    """Runs a test on classic Spark and on Connect."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def s3(tmp_path):
    """A server on loopback with an empty "bucket": its `endpoint`, and a pyarrow `filesystem` that reaches it."""
    pytest.importorskip("moto")
    port = free_port()
    with server([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], port, tmp_path):
        endpoint = f"http://127.0.0.1:{port}"
        credentials = {"access_key": "test", "secret_key": "test", "region": "us-east-1"}
        filesystem = fs.S3FileSystem(endpoint_override=endpoint, allow_bucket_creation=True, **credentials)
        filesystem.create_dir("bucket")
        yield SimpleNamespace(endpoint=endpoint, filesystem=filesystem)


@pytest.fixture
def data_file():
    def find(name):
        path = Path(os.environ.get("SPARK_ENET_DATA", os.devnull), name)
        if not path.exists():
            pytest.skip(f"set SPARK_ENET_DATA to a folder that holds {name}")
        return path

    return find
