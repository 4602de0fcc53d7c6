"""`predict` reads a file as its model's was read, says how good the predictions are, and writes CSV."""

import csv
import sqlite3

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_squared_error, r2_score

from spark_enet import LocalModel
from spark_enet.cli.reports import scorecard

pytestmark = pytest.mark.usefixtures("spark")

DOUBLING = "x;label\n1,5;3\n2,5;5\n-200;0\n-200,0;1\n1.000;2.000\n"


def test_the_model_remembers_markers_and_marks(fit, predict, file):
    assert fit(file(DOUBLING), "--na-values=-200", "--handle-invalid", "skip", "--json").json["skippedRows"] == 2

    def predicted(content, *flags, name="new.csv"):
        return predict(file(content, name), *flags).table["prediction"]

    assert predicted("x,note\n1.500,a\n-200,b\nNA,c\n") == pytest.approx([3000, None, None])
    assert predicted("x,note\n1.500,a\n-200,b\n", "--decimal", "point", "--na-values", "?") == pytest.approx([3, -400])
    assert predicted("x,note\n1.500,a\n0.25,b\n") == predicted("x,z\n1.500,2.5\n0.250,1\n") == pytest.approx([3, 0.5])
    assert predicted('{"x": 1.125}\n{"x": -200.0}\n', name="new.jsonl") == pytest.approx([2.25, None])
    assert predicted({"x": [1.5, -200]}, name="new.parquet") == pytest.approx([3, None])


def test_it_remembers_a_flag_that_no_value_bore_out_and_units_and_the_encoding(fit, predict, file):
    training = file("x;c;label\n1.000 €;Тула;2\n2.000 €;Тула;4\n3.000 €;Уфа;7\n", encoding="cp1251")
    assert fit(training, "--decimal", "comma", "--encoding", "cp1251").status == 0
    assert predict(file("x;c\n1.500 €;Уфа\n", "new.csv", encoding="cp1251")).table["prediction"] == pytest.approx([4])
    predict(file("x;c\n$1.500;Уфа\n", "new.csv")).refused("not a number in €")


def test_it_remembers_that_libsvm_counted_from_zero(fit, predict, file):
    assert fit(file("1 0:1\n5 1:1\n7 0:2 1:1\n2 0:2\n10 1:2\n", "t.libsvm"), "--zero-based").status == 0
    assert predict(file("0 1:3\n", "new.libsvm")).table["prediction"] == pytest.approx([15])


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_padded_levels_and_spellings_of_a_number_by_every_route(fit, predict, file, spark, tmp_path, name):
    sex, rank = [" Male", "Male ", " Female", "Female"] * 3, ["1", "1.0", "2.0"] * 4
    right = np.tile([1, 1, 0, 0], 3) + np.tile([10, 10, 20], 4)
    table = {"sex": sex, "rank": rank if name == "t.csv" else [*map(float, rank)], "label": right}
    found = fit(file(table, name), "--categorical", "rank", "--json").json["coefficients"]
    assert list(found) == ["sex=Female", "sex=Male", "rank=1.0", "rank=2.0"]
    local = LocalModel.load(tmp_path / "model")
    for ranks in (rank, ["1.00", " 1", "2"] * 4, [1, 1, 2] * 4):
        new = pd.DataFrame({"sex": sex, "rank": ranks})
        with sqlite3.connect(":memory:") as database:
            new.to_sql("t", database)
            ansi = database.execute(f"SELECT {local.to_sql('ansi')} FROM t").fetchall()
        in_spark = spark.read.parquet(str(file(new, "new.parquet"))).selectExpr(local.to_sql()).collect()
        command = predict(file(new, f"new-{name}")).table["prediction"]
        for route in (local.predict(new), ansi, in_spark, command):
            assert np.ravel(route) == pytest.approx(right)


@pytest.mark.parametrize("known", [0, 40, 3000])
def test_a_label_that_is_not_known_yet(fit, predict, file, known):
    """The last lies past the sampled start."""
    assert fit(file("x,label\n1,2\n2,4\n")).status == 0
    x, noise = np.random.default_rng(0).standard_normal((2, known + 3)).round(3)
    labels = [*(2 * x + noise)[:known], "TBD", "", "TBD"]
    result = predict(file({"x": x, "label": labels}, "new.csv"), "--json", "--sample-mb", 0.01)
    assert result.table["prediction"] == pytest.approx(2 * x) and result.json["labelledRows"] == known
    assert result.table["label"][-1] == (None if known == 3000 else "TBD")
    if not known:
        assert result.json["metrics"] is None
        return
    pair = labels[:known], 2 * x[:known]
    right = {"rmse": mean_squared_error(*pair) ** 0.5, "r2": r2_score(*pair), "estimated": False}
    assert result.json["metrics"] == pytest.approx(right) and "2 values of the label 'label' are not" in result.err


@pytest.mark.parametrize("observed", [True, False], ids=["while writing", "as on Connect 3.5"])
def test_weights_and_filled_values_in_the_figures(fit, predict, file, monkeypatch, observed):
    monkeypatch.setattr(scorecard, "_is_observed", lambda frame: observed)
    table = {"x": [1, 2, None, 4, 7], "c": ["a", None, "b", "a", "b"], "w": [1, 2, 3, 0.5, 1], "label": [1, 3, 2, 9, 5]}
    fitted = fit(path := file(table), "--weight-col", "w", "--handle-invalid", "impute", "--reg-param", 1, "--json")
    result = predict(path, "--json")
    assert result.json["metrics"] == pytest.approx(fitted.json["metrics"]) and result.json["filled"] == 2
    assert result.json["metrics"]["r2"] == pytest.approx(
        r2_score(table["label"], result.table["prediction"], sample_weight=table["w"])
    )
    assert "On the 5 rows with a label: RMSE" in predict(path).out


@pytest.mark.sweep(quick=1)
def test_one_csv_file_in_which_text_stays_text(cli, fit, file, tmp_path, session):
    assert fit(file("x,label\n1,2\n2,4\n")).status == 0
    texts = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", " =1", "-3.5", 'a "b", c', "two\nlines", "Zürich", None]
    path, output = file({"=name": texts, "x": -np.arange(10.0), "v": [[1]] * 10}, "new.parquet"), tmp_path / "out.csv"

    def write(*flags):
        return cli("predict", tmp_path / "model", path, "--output", output, *flags)

    assert "--output-format csv" in write().err and len(pd.read_parquet(output)) == 10
    write("--output-format", "csv").refused("already exists")
    for _ in range(2):
        result = write("--output-format", "csv", "--overwrite", "--json")
    on_connect = "Connect cannot rename" in result.err
    assert (
        result.json["rows"] == 10
        and output.is_dir() == on_connect == hasattr(session, "_client")
        and "hint" not in result.err
    )
    with open(next(output.glob("*.csv")) if on_connect else output, newline="", encoding="utf-8") as written:
        header, *rows = csv.reader(written)
    assert header == ["'=name", "x", "v", "prediction"]
    assert [row[0] for row in rows] == [*(f"'{text}" for text in texts[:5]), *texts[5:-1], ""]
    assert [float(row[-1]) for row in rows] == pytest.approx(-2 * np.arange(10))
    assert not [entry for entry in tmp_path.iterdir() if entry.name.startswith(".")]
    cli("predict", tmp_path / "model", path, "--output", path, "--output-format", "csv", "--overwrite").refused(
        "overlaps"
    )


def test_no_rows_and_odd_names(cli, fit, predict, file, tmp_path):
    assert fit(file("x,label\n1,2\n2,4\n")).status == 0
    path = file("x,${a},_score,b.c,label\n1,p,q,r,2\n", "new.csv")
    assert list(predict(path).table) == ["x", "${a}", "_score", "b.c", "label", "prediction"]
    for source, flags in ((path, ["--where", "false"]), (file({"x": np.zeros(0)}, "empty.parquet"), [])):
        result = predict(source, *flags, "--json").json
        assert (result["rows"], result["metrics"]) == (0, None)
        flags += ["--output", tmp_path / "out.csv", "--output-format", "csv", "--overwrite"]
        assert cli("predict", tmp_path / "model", source, *flags).status == 0
        assert (tmp_path / "out.csv").read_text().endswith(",prediction\n")


def test_a_remote_csv_is_one_file_too(cli, fit, file, remote, tmp_path):
    assert fit(path := file("x,label\n1,2\n2,4\n")).status == 0
    (folder := tmp_path / "one-csv").mkdir()
    flags = ("--output", f"{remote(folder)}/out.csv", "--output-format", "csv", "--overwrite")
    assert [cli("predict", tmp_path / "model", path, *flags).status for _ in range(2)] == [0, 0]
    assert pd.read_csv(folder / "out.csv")["prediction"].tolist() == pytest.approx([2, 4])
