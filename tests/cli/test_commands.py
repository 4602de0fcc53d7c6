import json
import re
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from spark_enet import LocalModel, Sketch, SubsampledElasticNetModel
from spark_enet.cli.commands import demo
from spark_enet.pipeline.scanner import Scanner
from tests.processes import ROOT, run
from tests.support import assert_close, columns, reference, regression, write_parquet

X, Y = regression(3000, 3)
PENALTY = ("--reg-param", "0.05", "--elastic-net-param", "0.5")
SAMPLED = ("--pilot-size", "500", "--sketch-size", "1000")

pytestmark = pytest.mark.usefixtures("spark")


@pytest.fixture
def parquet(tmp_path):
    return write_parquet(tmp_path / "table", columns(X, Y))


def found(result):
    return [*result.json["coefficients"].values(), result.json["intercept"]]


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("kind", ["parquet", "orc", "json", "libsvm", "table", "csv", "european csv"])
def test_every_format_gives_one_fit(fit, spark, parquet, tmp_path, kind):
    source, table = tmp_path / "input", spark.read.parquet(parquet)
    if kind == "table":
        table.write.mode("overwrite").saveAsTable(source := "cli_input")
    elif kind == "libsvm":
        source.write_text("".join(f"{y} 1:{a} 2:{b} 3:{c}\n" for (a, b, c), y in zip(X, Y, strict=True)))
    elif kind == "european csv":
        text = (
            pd.DataFrame(columns(X, Y)).rename(columns={"label": " Label "}).to_csv(sep=";", decimal=",", index=False)
        )
        source.write_bytes(f"Quarterly figures\n\n{text}".replace("\n", "\r\n").encode("utf-16"))
    else:
        table.write.option("header", True).format(kind).save(str(source))
    result = fit(source, *PENALTY, "--json")
    assert_close(found(result), reference(X, Y, 0.05, 0.5), 1e-8)
    assert "Reading" in result.err and "slower" not in result.err


def test_where_falls_back_on_sparks_reader_and_says_so(fit, parquet):
    result = fit(parquet, *PENALTY, "--where", "sinh(x0) > 0", "--exclude", "x2", "--json")
    assert_close(found(result), reference(X[X[:, 0] > 0, :2], Y[X[:, 0] > 0], 0.05, 0.5), 1e-8)
    assert "Reading the files as a DataFrame" in result.err
    assert "its filter uses Sinh" in json.loads(result.out)["summary"]["readerReason"]


def test_a_csv_is_parsed_once(fit, spark, tmp_path, monkeypatch):
    path, original = tmp_path / "t.csv", Scanner.scan
    pd.DataFrame(columns(X, Y)).to_csv(path, index=False)

    def scan_then_delete(*arguments):
        result = original(*arguments)
        path.unlink(missing_ok=True)
        return result

    monkeypatch.setattr(Scanner, "scan", scan_then_delete)
    assert_close(found(fit(path, *PENALTY, *SAMPLED, "--json")), reference(X, Y, 0.05, 0.5), 0.01)


def test_simulate_fit_and_predict(cli, session, tmp_path):
    table, model, scored = (tmp_path / name for name in ("table", "model", "scored"))
    assert cli("simulate", "--case", 3, "--rows", 5001, "--width", 10, "--output", table).status == 0
    fitted = cli("fit", table, "--label", "y", "--output", model, "--as-published", *SAMPLED)
    coefficients = [float(value) for value in re.findall(r"^x\d+ +(\S+)", fitted.out, re.M)]
    assert coefficients == pytest.approx([2] * 10, abs=0.25) and "score and sample ..." in fitted.err
    for _ in range(2):
        assert cli("predict", model, table, "--output", scored, "--overwrite", "--json").json["rows"] == 5001
    written = pq.read_table(scored)
    assert_close(written["prediction"].to_numpy(), LocalModel.load(model).predict(written), 1e-12)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["model", "scored", "table"]


def test_categories_are_named_saved_and_counted(cli, fit, tmp_path):
    level = np.arange(3000) % 3
    table = pd.DataFrame(columns(X, Y + level, city=np.array(["a", "b", "c"])[level], zone=np.arange(3000) % 2))
    table.to_csv(tmp_path / "t.csv", index=False)
    result = fit(tmp_path / "t.csv", "--categorical", "zone", "--json")
    effects = result.json["coefficients"]
    assert list(effects)[3:] == ["city=a", "city=b", "city=c", "zone=0", "zone=1"] and result.json["warnings"] == []
    assert effects["city=c"] - effects["city=a"] == pytest.approx(2, abs=0.15)
    (tmp_path / "new.csv").write_text("id,ZONE,city,x2,x1,x0\n007,0,b,0,0,0\n008,1,z,0,0,0\n009,1,a,0,NA,0\n")
    counts = cli("predict", tmp_path / "model", tmp_path / "new.csv", "--output", tmp_path / "scored", "--json").json
    assert (counts["rows"], counts["nullPredictions"], counts["unseenLevels"]) == (3, 1, {"city": 1})
    base, written = result.json["intercept"], pq.read_table(tmp_path / "scored").to_pydict()
    assert written["id"] == ["007", "008", "009"]
    assert written["prediction"] == pytest.approx(
        [base + effects["zone=0"] + effects["city=b"], base + effects["zone=1"], None]
    )


@pytest.mark.parametrize("rows", [100, 3000])
def test_an_id_is_refused_by_name(fit, tmp_path, rows):
    path = write_parquet(tmp_path / "t", columns(X[:rows], Y[:rows], user=[f"u{i}" for i in range(rows)]))
    fit(path).refused("Column 'user' has")


def test_real_data_with_nulls_and_text(cli, data_file, tmp_path):
    path = data_file("california_housing.csv")
    arguments = ("fit", path, "--label", "median_house_value", "--output", tmp_path / "m", "--json", "--reg-param", 100)
    cli(*arguments).refused("'total_bedrooms' holds a null")
    result = cli(*arguments, "--handle-invalid", "skip", "--elastic-net-param", 0.5, "--sketch-size", 5000)
    table = pd.read_csv(path).dropna()
    y, x = table.pop("median_house_value").to_numpy(), pd.get_dummies(table).to_numpy(float)
    assert result.json["skippedRows"] == 207
    assert_close(found(result)[:-1] * x.std(axis=0), reference(x, y, 100, 0.5)[:-1] * x.std(axis=0), 0.005)


def test_bad_input_leaves_no_output(cli, fit, parquet, tmp_path):
    fit(tmp_path / "tabel").refused("Did you mean 'table'?")
    fit(parquet, "--features", "x0,x11").refused("Did you mean 'x1'?")
    (tmp_path / "t.csv").write_text("x0,x1,x2,label\n" + "1.5,2,3,4\n2,1,0,3\n" * 70_000 + "1,twelve,3,4\n")
    fit(tmp_path / "t.csv").refused("twelve")
    assert not (tmp_path / "model").exists()
    assert fit(parquet).status == 0
    cli("predict", tmp_path / "model", tmp_path / "t.csv", "--output", tmp_path / "scored").refused("twelve")
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["model", "t.csv", "table"]


def test_outputs_are_protected(cli, fit, parquet, tmp_path):
    assert fit(parquet).status == 0
    again = fit(parquet)
    again.refused("already exists")
    assert "Reading" not in again.err
    cli("predict", tmp_path / "model", parquet, "--output", parquet, "--overwrite").refused("overlaps")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/thesis.tex").write_text("years of work")
    cli("predict", tmp_path / "model", parquet, "--output", tmp_path / "mine", "--overwrite").refused("thesis.tex")


def test_a_scheduled_run(cli, parquet, tmp_path, mounted):
    output, record = "viewfs://test/data/nightly", tmp_path / "run.json"
    config = {"input": parquet, "label": "label", "output": output, "overwrite": True, "run-record": str(record)}
    (tmp_path / "job.json").write_text(json.dumps({**config, "max-excess-loss": 1e-3, "sketchSize": 1000, "seed": 7}))

    def nightly(*flags):
        return cli("fit", "--config", tmp_path / "job.json", "--json", *flags)

    first = nightly().json
    assert nightly().json["coefficients"] == first["coefficients"]
    saved = json.loads(record.read_text())
    assert saved == SubsampledElasticNetModel.load(output).runRecord
    assert (saved["status"], saved["seed"], saved["rows"], saved["params"]["sketchSize"]) == (
        "succeeded",
        7,
        3000,
        1000,
    )
    assert saved["versions"]["numpy"] == np.__version__ and saved["timings"]["pilot"] > 0
    nightly("--method", "uniform", "--sketch-size", 50, "--refine-passes", 0).refused(
        "fails --max-excess-loss", status=1
    )
    assert json.loads(record.read_text())["status"] == "failed" and json.loads(record.read_text())["warnings"]
    assert LocalModel.load(mounted / "nightly").intercept == first["intercept"]
    assert cli("predict", output, parquet, "--output", "viewfs://test/data/scored").status == 0
    assert pq.read_table(mounted / "scored").num_rows == 3000


def test_tuning_the_report_and_the_sketch(fit, tmp_path):
    odd = ["<script>alert(1)</script>", "=1+1", "$\\frac$"]
    path = write_parquet(tmp_path / "t", {**dict(zip(odd, X.T.copy(), strict=True)), "label": Y})
    extras = ("--report", tmp_path / "report.html", "--save-sketch", tmp_path / "sketch.parquet")
    result = fit(path, "--cv", "--reg-params", "0.001,5", *SAMPLED, *extras, "--json")
    assert result.json["params"]["regParam"] == 0.001
    assert pq.read_table(tmp_path / "sketch.parquet").column_names[:3] == odd

    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append(tag)
            assert all(value.startswith("#") for name, value in attributes if name.endswith(("href", "src")))

        def handle_data(self, text):
            texts.append(text.strip())

    tags, texts = [], []
    Page().feed((tmp_path / "report.html").read_text())
    assert tags.count("svg") == 5 and "script" not in tags and all(texts.count(name) == 3 for name in odd)
    tags.clear()
    Page().feed(SubsampledElasticNetModel.load(str(tmp_path / "model")).summary._repr_html_())
    assert "table" in tags and "script" not in tags
    assert fit(path, *SAMPLED, "--overwrite", "--save-sketch", tmp_path / "s.npz").status == 0
    assert len(Sketch.load(tmp_path / "s.npz")) == 1000


@pytest.mark.slow
def test_the_demo(cli):
    result = cli("demo", "--json").json
    assert result["coefficients"]["dep_delay"] == pytest.approx(1.02, abs=0.02)
    assert {"carrier=UA", "origin=JFK"} <= set(result["coefficients"]) and result["distanceFromExact"] < 1e-3
    assert result["heldOutRmse"] == pytest.approx(result["exactHeldOutRmse"], rel=1e-4)
    assert result["largestDifference"] < 0.001 and "fitted 20,000 random" in demo.TEXT.format(**result, lateMinutes=15)


@pytest.mark.parametrize("name", ["Total", None])
def test_a_row_of_totals_is_named(fit, tmp_path, name):
    table = pd.DataFrame({"region": ["north", "south"] * 100, **columns(np.exp(X[:200, :1]), Y[:200])}).round(2)
    if name:
        table.loc[200] = [name, *table.iloc[:, 1:].sum().round(2)]
    table.to_csv(tmp_path / "t.csv", index=False)
    result = fit(tmp_path / "t.csv", "--cv", "--json")
    said = [text for text in result.json["warnings"] if "sums of the other rows" in text]
    assert [f"Total, {table.iloc[-1, 1]:.10g}" in text and text in result.err for text in said] == [True] * bool(name)


def test_a_connect_server_may_be_named_in_conf(connect_url, parquet, tmp_path):
    command = [sys.executable, "-m", "spark_enet", "fit", parquet, "--label", "label", "--output", tmp_path / "m"]
    done = run([*command, *PENALTY, "--json", "--conf", f"spark.remote={connect_url}"], tmp_path, PYTHONPATH=str(ROOT))
    assert_close(list(json.loads(done.stdout)["coefficients"].values()), reference(X, Y, 0.05, 0.5)[:-1], 1e-8)
