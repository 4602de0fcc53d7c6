"""One refusal names every column at fault, and ends with a command that runs."""

import json
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.ml.feature import VectorAssembler

from spark_enet import SubsampledElasticNetModel
from spark_enet.files import census
from spark_enet.files.opening import open_table
from spark_enet.files.options import InputOptions
from tests.processes import ROOT, run
from tests.support import ON_SPARK

N = 200
X = np.random.default_rng(0).standard_normal(N).round(2)
IDS = ["order", "owner's key", "-a, b"]


def houses(rows=N):
    x, count = np.resize(X, rows), np.arange(rows)
    table = pd.DataFrame({name: [f"{at}k{row}" for row in count] for at, name in enumerate(IDS)})
    table["sold"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(count % 900, "D")).date
    table["beds"], table["age"] = (pd.Series(count % each, dtype=object) for each in (4, 7))
    return table.assign(nothing=np.nan, x=x, label=2 * x + 1)


def messy(rows=N):
    table = houses(rows)
    table.loc[3, "beds"], table.loc[[5, 9], "age"] = "4 Bedroom", ["58-10", "02A"]
    return table


@pytest.fixture
def refused_early(fit, monkeypatch):
    """As on a machine where Spark is not running, and where starting it would fail the test."""

    def refused(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr("spark_enet.cli.session.running_session", lambda: None)
            patch.setattr("spark_enet.cli.commands.fit.spark_session", lambda args: pytest.fail("Spark was started"))
            return fit(*arguments)

    return refused


def test_a_machine_without_java_gets_the_refusal(file, tmp_path):
    command = [sys.executable, "-m", "spark_enet", "fit", file(messy()), "--label", "label", "--output", "model"]
    done = run(command, tmp_path, check=False, PYTHONPATH=str(ROOT), JAVA_HOME=str(tmp_path))
    assert done.returncode == 2 and shlex.split(done.stderr.splitlines()[-1])[:2] == ["spark-enet", "fit"]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", ["t.csv", "t.jsonl"])
def test_ids_dates_and_odd_cells_take_one_refusal(spark, cli, refused_early, predict, file, tmp_path, name):
    table = messy().astype({"sold": str})
    path = file(table if name == "t.csv" else table.to_json(orient="records", lines=True), name)
    result = refused_early(path, "--json", "--run-record", tmp_path / "run.json")
    for said in [
        *map(repr, [*IDS, "sold", "nothing"]),
        "'age' holds a cell that is not a number in 2 rows",
        "'4 Bedroom'",
    ]:
        result.refused(said)
    assert "'beds', 'age'" in json.loads((tmp_path / "run.json").read_text())["error"]
    found = cli(*result.command).json
    assert found["coefficients"] == pytest.approx({"beds": 0, "age": 0, "x": 2}, abs=1e-9)
    assert found["badValues"] == found["filled"] == {"age": 2, "beds": 1} and found["leftOut"] == [
        *IDS,
        "sold",
        "nothing",
    ]
    assert SubsampledElasticNetModel.load(str(tmp_path / "model")).summary.badValuesBy == found["badValues"]
    scored = predict(path, "--json")
    assert scored.json["badValues"] == found["badValues"] and scored.table["prediction"] == pytest.approx(2 * X + 1)
    predict(path, "--bad-values", "error").refused("which is not a number")


def test_a_parquet_file_gets_the_same_refusal_with_spark_and_without(spark, cli, fit, refused_early, file):
    table = houses().astype({"beds": float, "age": float})
    table.loc[3, "beds"] = np.nan
    path = file(table, "t.parquet")
    early, late = refused_early(path, "--json"), fit(path, "--json")
    assert early.err.partition("error:")[2] == late.err.partition("error:")[2]
    assert cli(*early.command).json["filled"] == {"beds": 1}


def test_a_parquet_file_of_vectors_is_left_to_spark(spark, fit, refused_early, tmp_path):
    rows = spark.range(0, N, 1, 1).selectExpr("id AS x", "2 * id AS label")
    VectorAssembler(inputCols=["x"], outputCol="features").transform(rows).drop("x").write.parquet(str(tmp_path / "t"))
    [path] = (tmp_path / "t").glob("part-*")
    with pytest.raises(pytest.fail.Exception, match="Spark was started"):
        refused_early(path)
    assert fit(path, "--json").json["coefficients"] == pytest.approx({"x": 2})


def test_faults_beyond_the_start_are_gathered_by_a_scan(spark, cli, fit, file):
    table = houses().drop(columns=[*IDS, "sold", "nothing"])
    table.loc[190, "beds"], table.loc[191, "age"], table.loc[192, "x"] = "many", "old", np.nan
    result = fit(file(table), "--sample-mb", 0.001, "--json")
    result.refused("because of 'beds', 'age', 'x'")
    result.refused("holds 'many'")
    assert cli(*result.command).json["badValues"] == {"beds": 1, "age": 1}


def test_a_command_from_the_start_alone_allows_for_the_rest(spark, cli, refused_early, file):
    table = houses().drop(columns="nothing")
    table.loc[190, "beds"], table.loc[192, "x"] = "many", np.nan
    result = refused_early(file(table), "--sample-mb", 0.004, "--features", f"x,beds,sold,{IDS[0]}", "--json")
    result.refused("Only the first")
    assert list(cli(*result.command).json["coefficients"]) == ["x", "beds"]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_column_is_an_id_only_if_it_never_repeats(spark, fit, refused_early, file, monkeypatch, name):
    monkeypatch.setattr("spark_enet.files.preview.START_CELLS", 120)
    flags = ("--reg-param", 0.1, *(("--sample-mb", 0.001) if name == "t.csv" else ()))
    keys = [f"store {row}" for row in range(N)]
    refused_early(file({"key": keys, "x": X, "label": X}, name), *flags).refused("Column 'key' has a different level")
    panel = file({"key": keys[:100] * 2, "x": X, "label": X}, name)
    with pytest.raises(pytest.fail.Exception, match="Spark was started"):
        refused_early(panel, *flags)
    assert fit(panel, *flags).status == 0


def test_the_command_keeps_the_users_flags_and_overrides_a_config(spark, cli, refused_early, file, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps({"exclude": ["age"], "categorical": ["beds", "order"], "json": True}))
    result = refused_early(
        file(houses()), "--config", tmp_path / "job.json", "--handle-invalid=error", "--reg-param", 0.1
    )
    found = cli(*result.command).json
    assert list(found["coefficients"]) == [*(f"beds={n}" for n in range(4)), "x"] and found["params"]["regParam"] == 0.1


@pytest.mark.parametrize(("infinite", "rows", "columns"), [(2, N - 2, ["u", "x"]), (100, N, ["x"])])
def test_few_infinities_are_skipped_and_many_are_left_out(spark, cli, refused_early, file, infinite, rows, columns):
    table = {"u": np.where(np.arange(N) < infinite, np.inf, X**2), "x": X, "label": X}
    found = cli(*refused_early(file(table), "--json").command).json
    assert (found["rows"], list(found["coefficients"])) == (rows, columns)


def test_jsons_own_infinity_is_one_to_spark_too(spark, cli, refused_early, file):
    rows = [{"x": x, "label": 2 * x} for x in X] + [{"x": np.inf, "label": 0}, {"label": 0, "x": -np.inf}]
    result = refused_early(file("".join(f"{json.dumps(row)}\n" for row in rows), "t.jsonl"), "--json")
    assert cli(*result.command).json["skippedBy"] == {"x": 2}


def test_a_label_of_two_words_gets_the_command_for_classes(refused_early, file):
    result = refused_early(file({"x": X, "label": ["high", "low"] * (N // 2)}))
    assert result.command[-2:] == ["--family", "binomial"]


def test_a_label_of_more_words_gets_no_command(refused_early, file):
    result = refused_early(file({"x": X, "label": ["high", "low", "fair", "poor"] * (N // 4)}))
    result.refused("'label' holds a cell that is not a number in 200 rows")
    assert "spark-enet fit" not in result.err


def test_a_row_of_units_and_a_mark_are_settled_with_the_columns(spark, cli, refused_early, file):
    rows = "".join(f"k{row};{1 + row % 9}.{row:03d};{row}\n" for row in range(N))
    result = refused_early(file(f"key;size;label\nname;m;kg\n{rows}"), "--json")
    for said in ("both look like a header", "decimals or thousands", "'key' has a different level"):
        result.refused(said)
    assert cli(*result.command).json["rows"] == N


def test_an_ambiguous_number_is_never_taken_for_missing(spark, fit, file):
    rows = "".join(f"{row % 9};{row}\n" for row in range(N))
    flags = ("--bad-values", "missing", "--handle-invalid", "skip", "--sample-mb", 0.0005)
    fit(file(f"size;label\n{rows}1.250;7\n"), *flags).refused("decimals or thousands")


def test_bad_cells_in_a_wide_file_and_in_a_filter(spark, fit, file):
    table = pd.DataFrame(np.random.default_rng(0).integers(9, size=(N, 66)), dtype=object).add_prefix("x")
    table = table.assign(label=table["x0"] * 2)
    table.loc[:29, "x1"], table.loc[50, "x2"] = "-", "?!"
    flags = ("--bad-values", "missing", "--handle-invalid", "skip", "--where", "x2 >= 0", "--json")
    found = fit(file(table), *flags).json
    assert (found["rows"], found["badValues"]) == (N - 31, {"x1": 30})
    assert any("Many cells were no numbers" in warning for warning in found["warnings"])


def test_the_world_banks_layout_needs_no_flags(spark, cli, refused_early, predict, file):
    def line(*cells):
        return "".join(f'"{cell}",' for cell in cells) + "\r\n"

    text = (
        line("Data Source", "World Development Indicators") + "\r\n" + line("Last Updated Date", "2024-06-28") + "\r\n"
    )
    text += line("Country Name", "Indicator Name", 2018, 2019, 2020, 2021, 2022)
    text += "".join(line(f"Land {row}, Rep.", "GDP", "", x, x * x, 3 * x, "") for row, x in enumerate(X))
    path = file(text, encoding="utf-8-sig")
    command = refused_early(path, "--label", "2021", "--json").command
    assert "--skip-rows" not in command and cli(*command).json["coefficients"]["2019"] == pytest.approx(3)
    assert predict(path).table["prediction"] == pytest.approx(3 * X)


CELLS = st.text("0123456789.,-+()e$% \u2212", min_size=1, max_size=7) | st.sampled_from(
    ["inf", "-Infinity", "NA", "1e999", "12d", "true", "$ -", "1,234", "1.234", "4,25,000", "-999.0", "5 kg"]
)


@settings(ON_SPARK, max_examples=6)
@given(st.lists(CELLS, min_size=150, max_size=150), st.sampled_from([{}, {"decimal": "comma"}, {"na_values": "-999"}]))
def test_python_and_spark_judge_a_cell_alike(spark, tmp_path_factory, cells, flags):
    """But for one whose mark is ambiguous, which fails Spark's scan."""
    path, names = tmp_path_factory.mktemp("cells") / "t.csv", list("abcd")
    usual = [[kind.format(row) for kind in ("{}.5", "${}.25", "{}%", "({})")] for row in range(400)]
    odd = [[cell] * 4 for cell in cells if not re.search(r"\d[.,]\d{3}(?!\d)", cell)]
    path.write_text("".join("\t".join([*row, "word"]) + "\n" for row in [names, *usual, *odd]))
    table = open_table(spark, str(path), InputOptions.of(**flags, separator="tab", header=True), print)
    ours = census.Census.of_start(table, table.start(names), names, [])
    sparks = census.Census.of_frame(table, table.marking_bad_values().frame(names), names, [])
    assert (ours.rows, ours.faulty, ours.counts) == (sparks.rows, sparks.faulty, sparks.counts)
