import json
import shlex
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_enet.cli.main import main


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refused(self, message, status=2):
        said = self.err.partition("spark-enet: error: ")[2]
        assert (self.status, self.out) == (status, "") and message in said and "Traceback" not in self.err, self.err

    @property
    def command(self):
        """The arguments of the command that a refusal ends with."""
        program, *arguments = shlex.split(self.err.splitlines()[-1])
        assert (self.status, program) == (2, "spark-enet"), self.err
        return arguments


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, where it uses the Spark session that the test asked for."""

    def run(*arguments):
        capsys.readouterr()
        return Result(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run


@pytest.fixture
def fit(cli, tmp_path):
    return lambda source, *flags: cli("fit", source, "--label", "label", "--output", tmp_path / "model", *flags)


@pytest.fixture
def predict(cli, tmp_path):
    """With the model that `fit` saved. The result's `table` is what was written."""

    def run(source, *flags):
        result = cli("predict", tmp_path / "model", source, "--output", tmp_path / "scored", "--overwrite", *flags)
        result.table = pq.read_table(tmp_path / "scored").to_pydict() if result.status == 0 else None
        return result

    return run


@pytest.fixture
def file(tmp_path):
    """From text, or from columns: as Parquet or CSV, by the name."""

    def write(content, name="t.csv", **options):
        path = tmp_path / name
        if isinstance(content, str):
            path.write_text(content, **{"encoding": "utf-8", **options})
        elif name.endswith(".parquet"):
            pq.write_table(pa.table(content), path, **options)
        else:
            pd.DataFrame(content).to_csv(path, **{"index": False, **options})
        return path

    return write
