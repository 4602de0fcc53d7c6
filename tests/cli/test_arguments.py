import json
import re
import sys

import pytest

from spark_enet import InputError, LinearRegression
from spark_enet.cli.flags.arguments import COMMANDS, top_level
from spark_enet.cli.flags.config import apply_config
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
        ((*FIT, "--alpha", "1"), "scikit-learn's alpha is --reg-param, with --convention sklearn"),
        ((*FIT, "--alpha=1"), "glmnet's alpha is --elastic-net-param"),
        ((*FIT, "--l1-ratio", "1"), "--elastic-net-param"),
        ((*FIT, "--lambda", "1"), "strength is --reg-param"),
        ((*FIT, "--min-r2", "80"), "at most 1"),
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


def test_other_libraries_names_in_a_config_file_and_in_python(cli, tmp_path):
    (tmp_path / "run.toml").write_text("l1_ratio = 1")
    cli(*FIT, "--config", tmp_path / "run.toml").refused("mix is --elastic-net-param")
    with pytest.raises(InputError, match="mix is elasticNetParam"):
        LinearRegression(l1_ratio=1)


@pytest.mark.parametrize("build", [top_level, *COMMANDS.values()])
def test_help_begins_with_two_examples_that_parse_and_has_no_symbols(build):
    text = build().format_help()
    title, *examples = text.partition("\n\n")[0].splitlines()
    assert title == "examples:" and len(examples) == 2
    for _, command, *tokens in map(str.split, examples):
        COMMANDS[command]().parse(tokens)
    assert re.findall(r"\b(?:C0?|M|alpha|eta|lambda|pi)\b|\^", text) == []


@pytest.mark.parametrize(
    ("flags", "config"),
    [
        (["--reg-parm", "1"], ""),
        (["--reg-param=-1"], ""),
        (["--num-folds", "3"], ""),
        (["--decimal", "dot"], ""),
        (["--conf", "nonsense"], ""),
        ([], "reg_parm = 1"),
        ([], "label = y"),
        ([], "label = ''"),
    ],
)
@pytest.mark.parametrize("named_in", ["flags", "config"])
def test_a_usage_error_is_in_the_run_record(cli, tmp_path, flags, config, named_in):
    (record := tmp_path / "run.json").write_text('{"status": "succeeded"}')
    config += f"\nrun_record = '{record}'" * (named_in == "config") + "\nlabel = 'y'" * ("label" not in config)
    (tmp_path / "run.toml").write_text(config)
    flags = [*flags, "--config", tmp_path / "run.toml", *[f"--run-record={record}"] * (named_in == "flags")]
    result, saved = cli("fit", "in.csv", "--output", "out", *flags), json.loads(record.read_text())
    assert (result.status, saved["status"]) == (2, "failed") and saved["error"] in result.err


def test_such_a_record_replaces_nothing_else_and_may_be_remote(cli, spark, remote, tmp_path):
    (table := tmp_path / "misused").mkdir()
    (table / "t.csv").write_text("years of work")
    for record in (table / "t.csv", table / "run.json"):
        assert "was not written" in cli("fit", table, "--typo", "--run-record", record).err
    assert [path.read_text() for path in table.iterdir()] == ["years of work"]
    record = f"{remote(table)}/run"
    for typo in ("--typo", "--other"):
        cli("fit", "in.csv", typo, "--run-record", record).refused(typo)
        assert typo in json.loads(spark.read.text(record).first()[0])["error"]
