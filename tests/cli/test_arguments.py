import json
import sys

import pytest

from spark_enet.cli.arguments import COMMANDS
from spark_enet.cli.config import apply_config
from tests.processes import run

FIT = ("fit", "in.csv", "--label", "y", "--output", "out")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Expected a command"),
        (("fti",), "Did you mean 'fit'?"),
        ((*FIT, "--reg-parm", "1"), "Did you mean '--reg-param'?"),
        ((*FIT, "--reg-param", "-1"), "regParam must be a number of at least 0"),
        ((*FIT, "--method", "fast"), "one of 'posp'"),
        ((*FIT, "--num-folds", "3"), "no effect without --cv"),
        ((*FIT, "--config", "missing.toml"), "Cannot read the config file"),
        (("fit", "in.csv", "--output", "out"), "--label is required"),
        (("simulate", "--case", "5"), "invalid choice"),
    ],
)
def test_bad_usage_needs_no_spark(cli, arguments, message):
    cli(*arguments).refused(message)


@pytest.mark.parametrize("tokens", [["--no-fit-intercept"], ["--fit-intercept", "false"], ["--fit-intercept=False"]])
def test_switches(tokens):
    args = COMMANDS["fit"]().parse([*tokens, "--exact-l1", "in.csv"])
    assert (args.fitIntercept, args.exactL1, args.input) == (False, True, "in.csv")


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_flags_override_the_config_file(tmp_path, suffix):
    entries = {"input": "a.csv", "regParam": 0.5, "sketch-size": 9, "fit_intercept": False, "cv": True}
    entries |= {"features": ["a,b", "c"], "elasticNetParams": [0.5, 1]}
    toml = "\n".join(f"{key} = {json.dumps(value)}" for key, value in entries.items()) + "\n[conf]\nspark.a.b = 1"
    path = tmp_path / f"run.{suffix}"
    path.write_text(toml if suffix == "toml" else json.dumps({**entries, "conf": {"spark.a.b": 1}}))

    def parsed(*tokens):
        parser = COMMANDS["fit"]()
        args = parser.parse(["--config", str(path), *tokens])
        apply_config(parser, args)
        return args

    args = parsed("--reg-param", "0", "--no-cv")
    assert (args.input, args.regParam, args.sketchSize, args.fitIntercept, args.cv) == ("a.csv", 0, 9, False, False)
    assert (args.features, args.elasticNetParams, args.conf) == (["a,b", "c"], [0.5, 1], ["spark.a.b=1"])
    assert parsed("--exclude", "c").features is None


def test_a_mistyped_config_key(cli, tmp_path):
    (tmp_path / "run.toml").write_text("reg_parm = 1")
    cli(*FIT, "--config", tmp_path / "run.toml").refused("Did you mean 'reg-param'?")


def test_missing_java_says_how_to_install_it(tmp_path):
    done = run([sys.executable, "-m", "spark_enet", *FIT], tmp_path, check=False, JAVA_HOME=str(tmp_path))
    assert done.returncode == 1 and "apt-get install" in done.stderr and "Traceback" not in done.stderr
