"""What takes a JVM of its own: the environment that Spark starts in, and a driver that dies while S3A renames."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from pyarrow import fs

from tests.processes import environment, run
from tests.store.test_identities import DEFAULTS, identities
from tests.store.test_overwriting import NEW, Output
from tests.stores import by_pyarrow, stored_table
from tests.support import columns, regression

SESSION = """
import json, sys
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[2]").config(map=json.loads(sys.argv[1])).getOrCreate()
"""
FIT = """
from spark_enet import LinearRegression
print(LinearRegression(featuresCols=["x0"]).fit(spark.read.parquet("s3a://bucket/table")).summary.readerReason)
"""
OVERWRITE = f"""
from spark_enet.store import paths, writing
writing.write_table(spark.range({NEW[0]}, {NEW[-1] + 1}, 1, 10), paths.Place.of(spark, "s3a://bucket/out"), True)
"""
KEYS = {"AWS_ACCESS_KEY_ID": "environment", "AWS_SECRET_ACCESS_KEY": "its-secret", "AWS_SESSION_TOKEN": "its-token"}
ROLE = {"AccessKeyId": "role", "SecretAccessKey": "s", "Token": "roles-token", "Expiration": "2099-01-01T00:00:00Z"}


@pytest.fixture
def command(s3a_settings, s3a_path):
    def python(script, **changes):
        settings = s3a_settings | {f"fs.s3a.{name}": value for name, value in changes.items()}
        conf = {f"spark.hadoop.{key}": value for key, value in settings.items() if value is not None}
        conf |= {"spark.driver.extraClassPath": s3a_path, "spark.ui.enabled": "false"}
        return [sys.executable, "-c", SESSION + script, json.dumps(conf)]

    return python


@pytest.fixture
def role():
    """The environment of a container, whose role's credentials come from a server on loopback."""

    class Credentials(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", str(len(body := json.dumps(ROLE).encode())))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Credentials) as server:
        threading.Thread(target=server.serve_forever).start()
        yield {"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"http://127.0.0.1:{server.server_port}/role"}
        server.shutdown()


@pytest.mark.parametrize(
    ("in_settings", "in_environment", "key"),
    [(False, {}, "role"), (False, KEYS, "environment"), (True, KEYS, "dummy-access-key")],
    ids=["the machine's role", "the environment's keys", "keys in both"],
)
def test_whose_credentials_come_first(command, s3, role, tmp_path, in_settings, in_environment, key):
    stored_table(s3, tmp_path, columns(*regression(500, 1)))
    changes = {"aws.credentials.provider": DEFAULTS} | ({} if in_settings else {"access.key": None, "secret.key": None})
    assert run(command(FIT, **changes), tmp_path, **role, **in_environment).stdout.strip() == "None"
    requests = s3.requests()
    [(_, found, _)] = identities(requests)
    assert found == key and 0 < len(by_pyarrow(requests)) < len(requests)


def test_a_driver_that_is_killed_while_the_new_files_move_in(command, s3, tmp_path):
    output = Output(None, "s3a://bucket", s3.unseen, "bucket")
    output.reset()
    s3.obey([("^PUT /bucket/out/part-00009", 503, "SlowDown", 10**6)])
    patient = command(OVERWRITE, **{"retry.throttle.limit": "20", "retry.throttle.interval": "1s"})
    with subprocess.Popen(patient, cwd=tmp_path, env=environment(), start_new_session=True) as driver:
        while not any(each.method == "PUT" and "/out/part-00009" in each.target for each in s3.requests()):
            assert driver.poll() is None
            time.sleep(0.2)
        os.killpg(driver.pid, signal.SIGKILL)
    s3.obey([])
    assert "out/_SUCCESS" not in output.files() and output.ids("out") != NEW
    output.assert_is_safe()
    run(command(OVERWRITE), tmp_path)
    assert output.ids("out") == NEW and "out/_SUCCESS" in output.files()
    assert [each.base_name for each in s3.unseen.get_file_info(fs.FileSelector("bucket"))] == ["out"]
