"""Real spark-submit, against a standalone cluster started with the commands of docker/compose.yaml."""

import json
import re
import shlex
import shutil
import signal
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml

from jobs.bench.store import SECRET_KEY, free_port
from spark_enet import LocalModel
from spark_enet.datasets import FLIGHT_LABEL, FLIGHT_NUMBERS, flights_file, true_coefficients
from tests.processes import ROOT, SPARK_BIN, run, server
from tests.stores import DENIED, content, keys_in, stored_table
from tests.support import assert_close, columns, reference, regression, write_parquet

SERVICES = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
X, Y = regression(60_000, 3)
OLDER_PYARROW = "17.0.0"


def on_loopback(command, port, folder):
    command = re.sub(r"(--host |//|\.host=)(master|job)\b", r"\g<1>127.0.0.1", command).replace("7077", str(port))
    return re.sub(r" /(data|tmp)/", f" {folder}/", command)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    with ExitStack() as stack:
        for name in ("master", "worker-1", "worker-2"):
            own = port if name == "master" else free_port()
            command = shlex.split(on_loopback(SERVICES[name]["command"], port, folder / name))
            command += ["--webui-port", free_port(), *([] if name == "master" else ["--port", own])]
            stack.enter_context(server(command, own, folder, SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false"))
        yield port


def python_without(folder, *absent):
    """An interpreter that sees our libraries, but for those named."""
    packages = folder / "packages"
    packages.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(absent):
            (packages / entry.name).symlink_to(entry)
    script = folder / "python"
    script.write_text(
        f'#!/bin/sh\nPYTHONPATH="${{PYTHONPATH:+$PYTHONPATH:}}{packages}" exec {sys.executable} -S "$@"\n'
    )
    script.chmod(0o755)
    assert all(run([script, "-c", f"import {name}"], folder, check=False).returncode for name in absent)
    return str(script)


def submit(port, folder, *arguments, executors, driver=sys.executable, check=True):
    command = [SPARK_BIN / "spark-submit", "--master", f"spark://127.0.0.1:{port}", "--conf", "spark.ui.enabled=false"]
    return run([*command, *arguments], folder, check, PYSPARK_PYTHON=executors, PYSPARK_DRIVER_PYTHON=driver)


@pytest.fixture
def table(tmp_path):
    return write_parquet(tmp_path / "table", columns(X, Y), [30_000, 30_000])


def test_the_compose_job(cluster, tmp_path):
    *shell, script = SERVICES["job"]["command"]
    run([*shell, on_loopback(script, cluster, tmp_path)], ROOT)
    assert_close(LocalModel.load(tmp_path / "model").coefficients, true_coefficients(1), 0.02)


def test_py_files_with_the_package_installed_nowhere(cluster, table, tmp_path):
    bare, archive = (
        python_without(tmp_path, "spark_enet"),
        shutil.make_archive(tmp_path / "code", "zip", ROOT, "spark_enet"),
    )
    flags = [
        "--label",
        "label",
        "--reg-param",
        0.05,
        "--elastic-net-param",
        0.5,
        "--output",
        tmp_path / "model",
        "--json",
    ]
    done = submit(
        cluster, tmp_path, "--py-files", archive, ROOT / "jobs/fit.py", table, *flags, executors=bare, driver=bare
    )
    result = json.loads(done.stdout.splitlines()[-1])  # spark-submit folds standard error into standard output
    assert_close([*result["coefficients"].values(), result["intercept"]], reference(X, Y, 0.05, 0.5), 1e-3)
    arguments = [ROOT / "jobs/predict.py", tmp_path / "model", table, "--output", tmp_path / "scored"]
    assert (
        "60,000 rows"
        in submit(cluster, tmp_path, "--py-files", archive, *arguments, executors=bare, driver=bare).stdout
    )


def test_faults_leave_the_model_unchanged(cluster, table, tmp_path):
    """These executors get the package from nowhere but the job itself."""
    bare = python_without(tmp_path, "spark_enet")
    mount = ["--conf", f"spark.hadoop.fs.viewfs.mounttable.test.link./data={tmp_path.as_uri()}"]
    script = Path(__file__).with_name("faults.py")
    done = submit(cluster, tmp_path, *mount, script, table, tmp_path, executors=bare, check=False)
    assert done.returncode == -signal.SIGKILL, done.stdout[-3000:]
    models = json.loads((tmp_path / "estimates.json").read_text())
    assert not list(tmp_path.glob("model/metadata/part-*"))
    assert LocalModel.load(tmp_path / "model").intercept == models["none"][-1]
    assert (tmp_path / "task").exists() and "Lost executor" in done.stderr
    assert models["none"] == models["task"] == models["executor"]
    assert_close(models["none"], reference(X, Y, 1e-9, 0.5), 0.01)


def test_an_executor_without_pyarrow_is_named(cluster, table, tmp_path):
    arguments = [ROOT / "jobs/fit.py", table, "--label", "label", "--output", tmp_path / "model"]
    done = submit(cluster, tmp_path, *arguments, executors=python_without(tmp_path, "pyarrow"), check=False)
    assert done.returncode == 1 and "error: The executors' Python lacks pyarrow" in done.stdout + done.stderr


@pytest.fixture
def s3a_flags(s3, s3a_settings, s3a_path):
    """For spark-submit: the connector, and the store's address and keys."""
    settings = {f"spark.hadoop.{key}": value for key, value in s3.hadoop_settings.items()}
    settings["spark.executor.extraClassPath"] = s3a_path
    return ["--driver-class-path", s3a_path, *(f"--conf={key}={value}" for key, value in settings.items())]


@pytest.fixture
def older_python(tmp_path):
    """It has an older pyarrow than the driver, and lacks our package."""
    python = python_without(tmp_path, "pyarrow", "spark_enet")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--only-binary", ":all:", "--target", "packages"]
    if (done := run([*install, f"pyarrow=={OLDER_PYARROW}"], tmp_path, check=False)).returncode:
        pytest.skip(f"pip could not fetch pyarrow {OLDER_PYARROW}: {done.stderr[-300:]}")
    version = run([python, "-c", "import pyarrow; print(pyarrow.__version__)"], tmp_path).stdout.strip()
    assert version == OLDER_PYARROW != pa.__version__
    return python


@pytest.mark.parametrize("reader", ["direct", "spark"])
def test_the_flights_from_s3_to_s3(cluster, s3, s3a_flags, older_python, tmp_path, reader):
    """Only Spark's settings lead to the store: the environment has no keys, and its endpoint is a closed port.

    Where the store turns pyarrow away, the job goes through Spark.
    """
    flights = pd.read_csv(flights_file(), usecols=[*FLIGHT_NUMBERS, FLIGHT_LABEL]).dropna().reset_index(drop=True)
    stored_table(s3, tmp_path, flights, [len(each) for each in np.array_split(flights.index, 6)], name="flights")
    if reader == "spark":
        s3.obey([DENIED])
    flags = ["--label", FLIGHT_LABEL, "--reg-param", 0.05, "--elastic-net-param", 0.5, "--json"]
    flags += ["--output", "s3a://bucket/model", "--run-record", "s3a://bucket/run"]
    done = submit(
        cluster, tmp_path, *s3a_flags, ROOT / "jobs/fit.py", "s3a://bucket/flights", *flags, executors=older_python
    )
    summary = json.loads(done.stdout.splitlines()[-1])["summary"]
    assert (summary["reader"], summary["method"]) == (reader, "posp")
    assert reader == "direct" or "ACCESS_DENIED" in summary["readerReason"]
    saved = [content(s3, f"{folder}/{key}").decode() for folder in ("model", "run") for key in keys_in(s3, folder)]
    assert not any(SECRET_KEY in text for text in [*saved, done.stdout, done.stderr])
    s3.obey([])
    model = LocalModel.load(s3.uri_with_keys("model"))
    x, y = flights[model.columns].to_numpy(float), flights[FLIGHT_LABEL].to_numpy()
    *coefficients, intercept = reference(x, y, 0.05, 0.5)
    assert np.std(model.predict(x) - x @ coefficients - intercept) < 0.005 * y.std()
