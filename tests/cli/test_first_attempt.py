"""Files as a new user brings them to `fit`."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from spark_enet import read_table

N = 60
X = np.random.default_rng(0).standard_normal(N).round(2)
LINE = {"x": X, "label": 2 * X + 1}
DAYS = pd.date_range("2024-01-01", periods=N // 4).repeat(4)

pytestmark = pytest.mark.usefixtures("spark")


def warnings(result):
    assert all(text in result.err for text in result.json["warnings"])
    return " ".join(result.json["warnings"])


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("index", ["", "Unnamed: 0", "__index_level_0__"])
def test_row_labels_are_left_out_unless_named(fit, file, index):
    path = file({index: np.arange(N), **LINE}, "t.parquet" if "level" in index else "t.csv")
    result, name = fit(path, "--json"), index or "_c0"
    assert result.json["coefficients"] == pytest.approx({"x": 2}) and f"Leaving out {name!r}" in result.err
    assert list(fit(path, "--features", f"{name},x", "--overwrite", "--json").json["coefficients"]) == [name, "x"]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_columns_that_count_the_rows_are_named(fit, file, name):
    rng = np.random.default_rng(1)
    counters = {
        "Id": np.arange(N) + 1461,
        "gappy": np.delete(np.arange(N + 3), [4, 9, 30]),
        "mixed": rng.permutation(N),
    }
    others = {"year": np.arange(N) + 1950, "price": rng.integers(0, 500, N), "hour": np.arange(N) % 24 * 3}
    said = warnings(fit(file({**counters, **others, **LINE}, name), "--reg-param", 0.1, "--json"))
    assert [each for each in (*counters, *others, "x") if f"{each!r} only counts the rows" in said] == list(counters)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.jsonl"])
def test_amounts_in_a_feature_and_in_the_label(fit, predict, file, name):
    table = {"rate": [f"{x:.2f}%" for x in X], "label": [f"${1000 * x + 5000:,.2f}" for x in X]}
    path = file(pd.DataFrame(table).to_json(orient="records", lines=True) if "json" in name else table, name)
    result = fit(path, "--json")
    assert [result.json["coefficients"]["rate"], result.json["intercept"]] == pytest.approx([1000, 5000])
    assert "'rate': amounts in %" in result.err and "'label': amounts in $" in result.err
    scored = predict(path, "--json")
    assert scored.table["prediction"] == pytest.approx(1000 * X + 5000) and scored.json["metrics"][
        "r2"
    ] == pytest.approx(1)


def test_text_in_parquet_is_numbers_only_if_it_is_amounts(fit, file):
    table = {"grade": ["1", "2-", "3+"] * 20, "zip": ["10115", "20095"] * 30, "loss": ["(1.5)", "2.5", "3", "4"] * 15}
    found = fit(file({**table, **LINE}, "t.parquet"), "--reg-param", 0.1, "--json").json["coefficients"]
    assert {"grade=2-", "zip=10115", "loss"} <= set(found)


def test_dates_and_names_are_fitted_with_a_warning(fit, file):
    forms = {"stamp": "%Y%m%dT%H%M%S", "short": "%-d-%b-%y", "long": "%B %d, %Y", "month": "%b-%Y", "iso": "%Y-%m"}
    table = {name: DAYS.strftime(form) for name, form in forms.items()}
    table |= {
        "name": [f"car {at % 50}" for at in range(N)],
        "season": DAYS.strftime("%b"),
        "code": DAYS.strftime("A%d"),
    }
    path = file({**table, **LINE})
    said = warnings(fit(path, "--reg-param", 0.1, "--json"))
    assert [name for name in table if f"{name!r} seems to hold dates" in said] == list(forms) and "--exclude" in said
    assert [name for name in table if f"{name!r} has 50 levels in 60 rows" in said] == ["name"] and "'code'" not in said
    meant = fit(path, "--reg-param", 0.1, "--categorical", ",".join(table), "--overwrite", "--json")
    assert warnings(meant) == ""


def test_amounts_without_one_unit_are_named(fit, file):
    forms = {"value": ("€{}.5M", "€{}K"), "disk": ("{} GB", "{} MB"), "seat": ("{}A", "{}C")}
    table = {name: [each[at % 2].format(at % 24) for at in range(N)] for name, each in forms.items()}
    said = warnings(fit(file({**table, **LINE}), "--reg-param", 0.1, "--json"))
    assert [name for name in table if f"{name!r} seems to hold amounts" in said] == ["value", "disk"]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_numbers_that_are_fitted_as_categories_are_named(fit, file, name):
    table = {
        "mostly a word": [f"{at}.5" if at % 5 < 2 else "pending" for at in range(N)],
        "odd groups": [f"{at % 7 + 1},2500,0000" for at in range(N)],
        "grade": ["A", "B", "1"] * (N // 3),
    }
    said = warnings(fit(file({**table, **LINE}, name), "--reg-param", 0.1, "--json"))
    assert [name for name in table if f"{name!r} seems to hold numbers" in said] == ["mostly a word", "odd groups"]


def test_a_parquet_column_may_have_a_name_that_sql_would_substitute(fit, file):
    found = fit(file({"${city}": ["Oslo", "Rome"] * (N // 2), **LINE}, "t.parquet"), "--json").json["coefficients"]
    assert found == pytest.approx({"${city}=Oslo": 0, "${city}=Rome": 0, "x": 2}, abs=1e-9)


def test_levels_that_look_alike_are_named(fit, file):
    pairs = {"blank": ["New York", "New\xa0York"], "accent": ["Zürich", "Zu\u0308rich"], "case": ["Male", "male"]}
    table = {name: levels * (N // 2) for name, levels in {**pairs, "grade": ["a", "A"]}.items()}
    said = warnings(fit(file({**table, **LINE}), "--reg-param", 0.1, "--json"))
    assert [name for name in table if f"{name!r} has levels that differ only" in said] == list(pairs)


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_one_message_settles_all_nulls_and_dates(fit, file, name):
    gaps = {"age": np.where(np.arange(N) < 12, np.nan, X**2), "pool size": np.where(np.arange(N) < 50, np.nan, X**3)}
    dates = {"sold on": DAYS.date, "built": DAYS.date}
    path = file({**gaps, **dates, "city": ["Oslo", "Rome", None] * (N // 3), "junk": X, **LINE}, name)
    result = fit(path, "--exclude", "junk")
    result.refused("Columns 'sold on', 'built' hold neither numbers nor text")
    result.refused("Column 'pool size' holds a null or NaN in 50 rows, 'city' in 20, 'age' in 12.")
    result.refused("--handle-invalid skip leaves out the 54 of 60 rows")
    excluded = result.command[-2:]
    assert excluded == ["--exclude", "junk,sold on,built"]
    fit(path, *excluded).refused("in 50 rows, 'city' in 20, 'age' in 12.")
    filled = fit(path, *excluded, "--handle-invalid", "impute", "--json").json
    assert filled["filled"] == {"age": 12, "pool size": 50, "city": 20} and filled["rows"] == N
    skipped = fit(path, *excluded, "--handle-invalid", "skip", "--reg-param", 0.1, "--overwrite", "--json")
    assert "which is 90%" in warnings(skipped) and "'pool size' (50), 'city' (20), 'age' (12)" in warnings(skipped)


def test_parquet_columns_that_spark_cannot_read(fit, predict, file, spark):
    odd = {"when": pa.array(range(N), pa.timestamp("ns")), "clock": pa.array(range(N), pa.time64("us"))}
    odd |= {"key": pa.array([bytes(16)] * N, pa.uuid())} if hasattr(pa, "uuid") else {}
    kept = {"wait": pa.array(range(N), pa.duration("ns")), "small": pa.array([200] * N, pa.uint8())}
    kept |= {"kind": pa.array(["a"] * N).dictionary_encode(), "day": DAYS.date}
    path = file({**odd, **kept, **LINE}, "t.parquet", version="2.6")
    fit(path).refused("'when' (timestamp[ns], which Spark cannot read)")
    for flags in (["--exclude", ",".join([*odd, *kept])], ["--features", "x", "--where", "small = 200"]):
        assert fit(path, *flags, "--overwrite", "--json").json["coefficients"] == pytest.approx({"x": 2})
    result = predict(path)
    assert list(result.table) == [*kept, *LINE, "prediction"] and result.table["wait"] == list(range(N))
    assert all(f"{name!r} (" in result.err for name in odd) and result.table["prediction"] == pytest.approx(
        LINE["label"]
    )
    with pytest.warns(UserWarning, match="left out: 'when'"):
        assert read_table(spark, path).first().small == 200


@pytest.mark.parametrize(("others", "flags"), [(["EU", "APAC"], []), (["Europe", "Asia"], ["--keep-na", "region"])])
def test_na_is_a_region_and_a_missing_number(fit, predict, file, others, flags):
    position = np.arange(N) % 3
    table = {"region": np.array(["NA", *others])[position], "x": ["NA", *X[1:]], "label": 2 * X + position}
    if flags:
        fit(file(table)).refused("name that column in --keep-na")
    result = fit(file(table), *flags, "--handle-invalid", "skip", "--json").json
    assert result["skippedBy"] == {"x": 1} and "region=NA" in result["coefficients"]
    assert predict(file("region,x\nNA,1\nNA,NA\n", "new.csv")).table["prediction"] == pytest.approx([2, None])


def test_runs_of_blanks_with_a_tab_before_the_last_column(cli, file, tmp_path):
    lines = [f'{2 * x + 1:.2f}   {at % 3}   {x:<8}  1\t"ford {"ab"[at % 2]} (sw)"\n' for at, x in enumerate(X)]
    result = cli("fit", file("".join(lines), "auto.data"), "--label", "_c0", "--output", tmp_path / "m", "--json")
    assert result.json["coefficients"]["_c2"] == pytest.approx(2) and "_c4=ford a (sw)" in result.json["coefficients"]


def test_the_figures_of_the_fit_and_the_floor_on_them(fit, file, tmp_path):
    noise, record = np.random.default_rng(2).standard_normal(N), tmp_path / "run.json"
    path, r2 = file({"x": X, "label": X + noise}), np.corrcoef(X, X + noise)[0, 1] ** 2
    result = fit(path, "--min-r2", r2 - 0.001, "--run-record", record, "--report", tmp_path / "report.html")
    rmse = np.std(X + noise) * (1 - r2) ** 0.5
    assert f"RMSE {rmse:.6g}, r2 {r2:.4f}" in result.out and f"r2 {r2:.4f}" in (tmp_path / "report.html").read_text()
    assert json.loads(record.read_text())["metrics"] == pytest.approx({"rmse": rmse, "r2": r2, "estimated": False})
    saved = (tmp_path / "model/metadata/part-00000").read_text()
    fit(path, "--min-r2", r2 + 0.001, "--overwrite").refused("fails --min-r2", status=1)
    fit(path, "--cv", "--min-r2", r2 - 0.001, "--overwrite", "--run-record", record).refused("held-out rows", status=1)
    failed = json.loads(record.read_text())
    assert failed["status"] == "failed" and r2 - 0.2 < failed["heldOutMetrics"]["r2"] < r2
    assert (tmp_path / "model/metadata/part-00000").read_text() == saved
