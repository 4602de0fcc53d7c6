import json
import re

import numpy as np
import pytest
from pyspark.ml.regression import LinearRegression as SparkLinearRegression

from jobs import accuracy, benchmark, reproduce
from jobs.bench import families, levels, scripts
from jobs.bench.contenders import Bench
from jobs.bench.huber import huber
from jobs.bench.refits import refits
from jobs.bench.remote import Files, Tables, remote_fits
from jobs.bench.tables import Shape, table
from jobs.bench.tuning import tuning
from jobs.bench.validators import validators
from jobs.bench.whole_scripts import whole_scripts
from jobs.paper.real_data import hit_10
from spark_enet import LinearRegression
from spark_enet.datasets import simulate, true_coefficients


@pytest.mark.parametrize(
    ("case", "covariance"),
    [(1, [1, 0.5, 0.25]), (3, [4, 0, 0]), (4, [1.01, 1, 1])],
)
def test_the_cases_are_the_papers(case, covariance):
    x, y = simulate(case, 100_000, np.random.default_rng(0))
    assert np.cov(x[:, 5:8].T)[0] == pytest.approx(covariance, abs=0.05 * covariance[0])
    assert np.std(y - x @ true_coefficients(case)) == pytest.approx(3, rel=0.01)


def test_case_2_has_the_quantiles_of_t3():
    x, _ = simulate(2, 100_000, np.random.default_rng(0))
    assert np.quantile(x[:, 9], [0.75, 0.975]) == pytest.approx([0.7649, 3.1824], rel=0.03)


def test_hit_10_breaks_ties_by_row_order():
    assert hit_10(np.zeros(30), np.r_[np.zeros(23), np.ones(7)]) == 3


def test_the_reproduction_writes_its_results_and_resumes(tmp_path, capsys):
    arguments = ["--quick", "--only", "cases", "split", "--workers", "1", "--output", str(tmp_path)]
    assert reproduce.main([*arguments, "--repeats", "2"]) == 0
    assert {"cases.md", "mse.png", "re.png", "split.md", "split.png"} <= {path.name for path in tmp_path.iterdir()}
    default, _, _, uniform = map(
        float, re.findall(r"(\S+) ±", re.search(r"\| 1 \| 5000 .*", capsys.readouterr().out)[0])
    )
    assert 10 * default < uniform
    stored = tmp_path / "repeats/simulation-1-20000-POSP-1000-1000.json"
    stored.write_text(json.dumps([{"MSE": 77, "Re": 0}] * 2))
    reproduce.main([*arguments, "--repeats", "3"])
    assert [run["MSE"] == 77 for run in json.loads(stored.read_text())] == [True, True, False]


def test_the_real_data_experiments(tmp_path, data_file, capsys):
    data_file("BlogFeedback.zip")
    files = ["--ct-file", str(data_file("ct_slices_682_rows.csv")), "--output", str(tmp_path)]
    reproduce.main(["--only", "blog", "ct", "--repeats", "2", "--workers", "1", *files])
    printed = capsys.readouterr().out
    assert "| full | 5.28 |" in printed and "not the paper's table" in printed and (tmp_path / "hit10.png").exists()
    errors = dict(re.findall(r"\| (full|POSP) \| (?:682|341) \| (\S+) ±", printed))
    assert float(errors["POSP"]) == pytest.approx(float(errors["full"]), rel=0.3)


def test_the_accuracy_job(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("SPARK_ENET_DATA", raising=False)
    accuracy.main(
        ["--rows", "6000", "--repeats", "2", "--workers", "1", "--output", str(tmp_path), "--designs", "twins"]
    )
    printed = capsys.readouterr().out
    assert "| twins | none | exact |" in printed and "| twins | 0.0" in printed  # so few rows are fitted whole
    gains = re.findall(r"1000, 5000 \| (\d+) ±", printed)
    assert len(gains) == 4 and min(map(int, gains)) > 5 and "set SPARK_ENET_DATA" in printed


def test_the_benchmarks_contenders_solve_one_problem(spark, tmp_path, capsys):
    pytest.importorskip("glum")
    benchmark.main(["--data", str(tmp_path), "--shapes", "25000x5", "--rounds", "1", "--suites", "fits", "memory"])
    excesses = re.findall(r"\d \| (\d+e[-+]\d+) \|", capsys.readouterr().out)
    assert len(excesses) == 10 * 2 + 5 + 3  # two methods an input, Spark on five, a refined fit and two libraries
    assert max(map(float, excesses)) < 1e-4


def test_the_categorical_benchmarks_contenders_solve_one_problem(spark, tmp_path):
    pytest.importorskip("glum")
    printed = "".join(levels.levels(spark, tmp_path, Shape(3000, 60), 1, one_machine=True))
    excesses = re.findall(r"\| (\d+e[-+]\d+) \|", printed)
    assert len(excesses) == 2 + 4 * 2 + 1 and max(map(float, excesses)) < 1e-4


def test_the_scripts_of_the_benchmark_take_the_quick_routes_to_sparks_optimum(spark, tmp_path):
    frames = scripts.scripts(spark, scripts.table(tmp_path, 2400))
    summaries = [LinearRegression(labelCol="y", regParam=0.01).fit(frame).summary for frame in frames.values()]
    assert [each.reader for each in summaries] == ["direct"] * 5 + ["spark"]
    assert summaries[-1].readerReason == "its plan has a Join; the tasks built the features"
    sparks = SparkLinearRegression(labelCol="y", regParam=0.01).fit(frames["the same, and a scaler"]).summary
    assert summaries[-2].rootMeanSquaredError == pytest.approx(sparks.rootMeanSquaredError, rel=1e-9)


@pytest.mark.parametrize(("suite", "count"), [(validators, 3), (whole_scripts, 4)])
def test_the_benchmarks_scripts_give_sparks_metrics(spark, tmp_path, monkeypatch, suite, count):
    """Spark's own solvers stop at their default tolerance, which on so few rows moves a metric by about 1e-4."""
    monkeypatch.setattr("jobs.bench.validators.PENALTIES", (0.01, 0.1))
    monkeypatch.setitem(scripts.LEVELS, "store", 5)  # so that every fold has every level
    gaps = re.findall(r"\| (\d+e[-+]\d+) \|", suite(spark, tmp_path, 6000, 1))
    assert len(gaps) == count and max(map(float, gaps)) < 1e-3


def test_the_claims_of_the_benchmark_get_glums_predictions(spark, tmp_path, data_file):
    pytest.importorskip("glum")
    data_file("freMTPL2freq.parquet")
    assert float(re.search(r"differ by (\S+)", families.claims(spark, tmp_path, 1, 1))[1]) < 0.01


def test_the_tuning_benchmarks_tuners_give_sparks_scores(spark, tmp_path):
    """Other folds move the held-out error by less than fitting p features to n rows adds to it, about p / n."""
    shape = Shape(2000, 10)
    fitted_rows = shape.rows * 4 / 5
    bench = Bench(spark, shape, table(tmp_path, shape))
    gaps = re.findall(r"\| (\d+e[-+]\d+) \|", tuning(bench, bench, 1))
    assert len(gaps) == 2 and max(map(float, gaps)) < shape.width / fitted_rows


def test_the_huber_benchmarks_contenders_solve_one_problem(spark, tmp_path):
    pytest.importorskip("glum")
    shape = Shape(2000, 3)
    excesses = re.findall(r"\| (\d+e[-+]\d+) \|", huber(Bench(spark, shape, table(tmp_path, shape)), 1))
    assert len(excesses) == 6 and max(map(float, excesses)) < 1e-5


def test_the_refits_of_the_benchmark_read_one_file(spark, tmp_path):
    printed = refits(spark, tmp_path, Shape(3000, 3), 3, 1, levels=4)
    gaps = re.findall(r"\| (\d+e[-+]\d+) \| (\d+) read", printed)
    assert len(gaps) == 4 and gaps[0][1] == "1" and max(float(gap) for gap, _ in gaps) < 1e-8


def test_the_stores_benchmark_fits_what_the_disk_holds_and_counts_its_requests(spark, tmp_path):
    pytest.importorskip("moto")
    files, days = Files(10, Shape(500, 3)), Files(8, Shape(3000, 3))
    printed = "\n".join(remote_fits(spark, tmp_path, 1, Tables(files, files, files, files, (days,))))
    compared = re.findall(r"columns \| \d+ \| (\d+) \|.* (\d+e[-+]\d+) \|", printed)
    assert len(compared) == 2 and all(int(requests) >= 3 * 10 and float(gap) < 1e-12 for requests, gap in compared)
    assert "a refit that reads 1 of 9 files" in printed
