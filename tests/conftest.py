import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

# The tests run two at a time, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
# No client may look for a store or for credentials beyond this machine. A test's own store overrides the endpoint.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
os.environ["AWS_CONFIG_FILE"] = os.devnull
os.environ["AWS_ENDPOINT_URL"] = "http://127.0.0.1:9"

import pyspark
import pytest
from pyspark.sql import SparkSession

from jobs.bench.store import free_port, s3_server, s3a_jars
from tests.processes import DAEMON_FOLDER, QUICK_JVM, QUICK_WORKERS, SPARK_BIN, server
from tests.stores import NO_CONNECTOR, S3A, with_settings

# The accuracy that the manual claims, over many repeats, and the jobs that measure its figures.
CLAIMS = (
    "tests/pipeline/test_accuracy",
    "tests/pipeline/test_calibration",
    "tests/pipeline/sample/",
    "tests/test_jobs",
)
DEPLOYMENTS = ("tests/deploy/", "tests/test_limits")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Set the marks that the Makefile chooses tests by. pyproject.toml says what each means."""
    cases = Counter()
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        uses_table = params.get("table", "arrays") != "arrays"
        if uses_table or {"spark", "session", "connect", "connect_url", "cluster"} & set(item.fixturenames):
            item.add_marker(pytest.mark.spark)
        elif item.nodeid.startswith(("tests/core/", "tests/pipeline/")):
            item.add_marker(pytest.mark.mathematics)

        cases[item.function] += 1
        sweep = item.get_closest_marker("sweep")
        if item.nodeid.startswith(CLAIMS) or (sweep and cases[item.function] > sweep.kwargs["quick"]):
            item.add_marker(pytest.mark.slow)
        if item.nodeid.startswith(DEPLOYMENTS):
            item.add_marker(pytest.mark.deploy)

        # A module's or a class's tests share a process. So do all those on Connect, which then need only one server.
        is_connect = "connect_url" in item.fixturenames or "connect" in map(str, params.values())
        item.add_marker(pytest.mark.xdist_group("connect" if is_connect else item.parent.name))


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
def s3a_path(pytestconfig):
    """The class path of Spark's connector for S3. It is empty if pip cannot fetch that."""
    try:
        return ":".join(map(str, s3a_jars(pytestconfig.cache.mkdir("s3a"))))
    except subprocess.CalledProcessError:
        return ""


@pytest.fixture(scope="session")
def spark(tmp_path_factory, mounted, s3a_path):
    """Like PySpark from pip it has no connector, until a session's settings name one."""
    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.driver.memory", "2g")
        .config("spark.sql.artifact.isolation.enabled", "false")  # or each new session starts its own workers
        .config("spark.executorEnv.PYTHONPATH", DAEMON_FOLDER)
        .config(map=QUICK_WORKERS)
        .config("spark.driver.extraJavaOptions", QUICK_JVM)
        .config("spark.driver.extraClassPath", s3a_path)
        .config(map=NO_CONNECTOR)
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.hadoop.fs.viewfs.mounttable.test.link./data", mounted.as_uri())
        .getOrCreate()
    )
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture(scope="session")
def connect_url(tmp_path_factory, s3a_path):
    if not list(Path(pyspark.__file__).parent.glob("jars/spark-connect_*")):
        pytest.skip("this PySpark ships no Connect server")
    port, folder = free_port(), tmp_path_factory.mktemp("connect")
    conf = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
        "spark.driver.extraClassPath": s3a_path,
        **NO_CONNECTOR,
        **QUICK_WORKERS,
    }
    command = [SPARK_BIN / "spark-submit", "--master", "local[2]", "--driver-java-options", QUICK_JVM]
    command += [f"--conf={key}={value}" for key, value in conf.items()]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with server(command, port, folder, PYTHONPATH=DAEMON_FOLDER):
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


@pytest.fixture(scope="session")
def _s3_server(tmp_path_factory):
    pytest.importorskip("moto")
    with s3_server(tmp_path_factory.mktemp("s3"), use_minio=False) as store:
        yield store


@pytest.fixture
def s3(_s3_server):
    """A store on loopback with an empty "bucket", which counts requests and can refuse them. See `Store`."""
    _s3_server.obey([])
    _s3_server.filesystem.delete_dir_contents("bucket")
    _s3_server.requests()
    return _s3_server


@pytest.fixture
def aws(s3, monkeypatch):
    """The same store, which this process's environment leads to. Spark's workers were started without it."""
    for name, value in s3.environment.items():
        monkeypatch.setenv(name, value)
    return s3


@pytest.fixture
def data_file():
    def find(name):
        path = Path(os.environ.get("SPARK_ENET_DATA", os.devnull), name)
        if not path.exists():
            pytest.skip(f"set SPARK_ENET_DATA to a folder that holds {name}")
        return path

    return find


@pytest.fixture
def s3a_settings(s3, s3a_path):
    """They turn Spark's connector on, and lead it to the store."""
    if not s3a_path:
        pytest.skip("pip could not fetch Spark's S3A connector")
    return s3.hadoop_settings | S3A


@pytest.fixture
def s3a(spark, s3a_settings):
    """A session whose Hadoop settings alone lead to the store."""
    return with_settings(spark, s3a_settings)


@pytest.fixture
def connect_s3a(connect, s3a_settings):
    for key, value in s3a_settings.items():
        connect.conf.set(key, value)
    yield connect
    for key in s3a_settings:
        connect.conf.unset(key)


@pytest.fixture
def impatient(monkeypatch):
    """The driver retries a request without pausing."""
    monkeypatch.setattr("spark_enet.store.retries.FIRST_PAUSE", 0)


@pytest.fixture
def mlflow(tmp_path, monkeypatch):
    """It keeps its runs in the test's folder, which is also the working one."""
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "runs").as_uri())
    monkeypatch.setenv("MLFLOW_DFS_TMP", str(tmp_path / "scratch"))
    monkeypatch.chdir(tmp_path)
    yield (module := pytest.importorskip("mlflow"))
    module.set_tracking_uri(None)  # a test may have set it for the whole process
