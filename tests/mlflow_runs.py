"""Models that the manual's recipes log to MLflow."""

import json
import re

from tests.deploy.test_cluster import python_without
from tests.processes import ROOT, run

DOCUMENTED_LINES = re.search(r"```text\n(import mlflow.*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)[1]
_PREDICT = """
import json, sys, mlflow, pandas, pyspark.sql
pyspark.sql.SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
print(json.dumps(list(mlflow.pyfunc.load_model(sys.argv[1]).predict(pandas.DataFrame(json.loads(sys.argv[2]))))))
"""


def logged_model(runs):
    """The folder of the one model, none of whose requirements may be our unpublished name."""
    [folder] = [file.parent for file in runs.rglob("MLmodel")]
    for name in ("requirements.txt", "conda.yaml", "python_env.yaml"):
        assert not re.search("(?i)spark[-_.]enet", (folder / name).read_text()), name
    return folder


def predicted_without_the_package(folder, rows, tmp_path):
    bare = python_without(tmp_path, "spark_enet")
    return json.loads(run([bare, "-c", _PREDICT, folder, json.dumps(rows)], tmp_path, PYSPARK_PYTHON=bare).stdout)
