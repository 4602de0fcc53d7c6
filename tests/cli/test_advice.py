"""Advice must be right when it is followed, and a file that cannot be read right is refused with its cause."""

import numpy as np
import pandas as pd
import pytest

from spark_enet import LocalModel

N = 300
RNG = np.random.default_rng(0)
PRICE, CHANGE = RNG.integers(101_001, 199_999, N), RNG.normal(0, 2, N).round(2)
LABEL = (PRICE / 10_000 + CHANGE + RNG.standard_normal(N)).round(2)
CLEAN = pd.DataFrame({"price": PRICE, "change": CHANGE, "label": LABEL})


def german(values, digits=2):
    return [f"{value:,.{digits}f}".translate(str.maketrans(",.", ".,")) for value in values]


@pytest.fixture
def assert_as_clean(spark, fit, file):
    def check(found):
        clean = fit(file(CLEAN, "clean.csv"), "--overwrite", "--json").json
        assert found["coefficients"] == pytest.approx(clean["coefficients"], rel=1e-9)

    return check


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("options", [{}, {"quoting": 1}])
def test_the_advised_decimal_mark_suits_every_column(cli, fit, file, assert_as_clean, options):
    written = {"price": german(PRICE, 0), "change": [f"{each}%" for each in german(CHANGE)], "label": german(LABEL)}
    result = fit(file(written, **options), "--json")
    result.refused("--decimal comma")
    assert_as_clean(cli(*result.command).json)


def test_no_mark_is_advised_where_none_suits(spark, fit, file):
    written = {"price": german(PRICE, 0), "change": CHANGE, "label": german(LABEL)}
    result = fit(file(written, sep=";"))
    result.refused("No one --decimal suits this file")
    assert "To go on" not in result.err


@pytest.mark.parametrize("title", ["Sales in 2026", "Sales in 2026,,"])
def test_a_second_table_is_named_with_a_way_out_that_works(fit, file, assert_as_clean, title):
    first, second = (part.to_csv(index=False) for part in (CLEAN[:100], CLEAN[100:]))
    lines = f"Sales in 2025\n{first}\n{title}\n{second}".splitlines()
    result = fit(file("\n".join(lines)))
    result.refused("Line 104 of")
    assert "delete that line" in result.err and "--skip-rows" not in result.err
    del lines[103]
    assert_as_clean(fit(file("\n".join(lines)), "--json").json)


@pytest.mark.parametrize("header", ["price,change,label", "price,change,label,", "Sales\nprice,change,label"])
@pytest.mark.parametrize("whole", ["7", "7,"])
def test_decimal_commas_without_quotes(spark, fit, file, header, whole):
    lines = [f"{price},{row},{label}" for row, (price, label) in enumerate(zip(PRICE, german(LABEL), strict=True))]
    fit(file("\n".join([header, *lines, f"1,2,{whole}"]))).refused("decimal commas without quotes")


def test_an_unnamed_last_column_of_its_own_is_fitted(spark, fit, file):
    assert "_c3" in fit(file(CLEAN.assign(**{"": RNG.integers(9, size=N)})), "--json").json["coefficients"]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.orc"])
def test_a_column_that_is_nearly_an_id(spark, cli, fit, file, assert_as_clean, tmp_path, name):
    table = CLEAN.assign(order=[f"k{row % 296}x" for row in range(N)])
    if name == "t.orc":  # its start is not looked at
        spark.createDataFrame(table).write.orc(str(path := tmp_path / name))
    else:
        path = file(table, name)
    result = fit(path, "--json")
    result.refused("as an id has")
    assert_as_clean(cli(*result.command).json)
    assert fit(path, "--categorical", "order", "--overwrite", "--reg-param", 0.1).status == 0


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    ("odd", "warns"), [("York.", True), ("new-york", True), ("York?", True), ("York+", False), ("Yorks", False)]
)
def test_a_level_that_differs_in_punctuation(spark, fit, file, odd, warns):
    city = [odd, *np.resize(["York", "New York", "Leeds"], N - 1)]
    found = fit(file(CLEAN.assign(city=city)), "--reg-param", 0.01, "--json").json
    assert any(odd in warning and "punctuation" in warning for warning in found["warnings"]) == warns


def test_a_line_break_in_a_name_keeps_one_row_a_feature(spark, fit, file, tmp_path):
    lines = fit(file(CLEAN.rename(columns={"price": "price\n(euros)"}))).out.splitlines()
    table = lines[lines.index("") + 1 :][:5]
    assert [line.split("  ")[0] for line in table] == ["feature", "(intercept)", "price (euros)", "change", ""]
    assert LocalModel.load(tmp_path / "model").columns[0] == "price\n(euros)"


@pytest.mark.parametrize(("column", "code", "name"), [("price", -9.99, "t.csv"), ("change", -999, "t.parquet")])
def test_a_code_for_missing_gets_a_note_with_the_flag(spark, fit, file, column, code, name):
    path = file(CLEAN.assign(**{column: CLEAN[column].where(CLEAN.index % 10 > 0, code)}), name)
    [note] = [each for each in fit(path, "--json").json["notes"] if "missing" in each]
    assert f"{column!r} holds {code} in about 10%" in note and f"--na-values={code} " in note
    followed = fit(path, f"--na-values={code}", "--handle-invalid", "skip", "--overwrite", "--json").json
    kept = fit(file(CLEAN[CLEAN.index % 10 > 0], "kept.csv"), "--overwrite", "--json").json
    assert followed["coefficients"] == pytest.approx(kept["coefficients"], rel=1e-9)
    assert not any("missing" in each for each in followed["notes"] + kept["notes"])


def test_the_label_in_other_units_gets_a_note(spark, fit, file):
    table = CLEAN.assign(fahrenheit=(1.8 * LABEL + 32).round(1))
    notes = [each for each in fit(file(table), "--json").json["notes"] if "other units" in each]
    assert len(notes) == 1 and "'fahrenheit'" in notes[0]
