import json
from dataclasses import dataclass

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
        last = self.err.splitlines()[-1]
        assert (self.status, self.out) == (status, "") and message in last and "Traceback" not in self.err, self.err


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, where it uses the Spark session that the test asked for."""

    def run(*arguments):
        capsys.readouterr()
        return Result(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run
