"""Amounts are the numbers as written, where a column has one unit."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_enet import InputError, read_table
from spark_enet.errors import plain_errors
from spark_enet.files.options import InputOptions
from spark_enet.files.written.values import describe_columns
from tests.support import ON_SPARK

WRITTEN = {
    "share": (["8.90%", "-0.5 %", "(12%)", "0"], [8.9, -0.5, -12, 0]),
    "dollars": (["$1,200.00", "-$3.50", "$(4,533.75)", "$ -"], [1200, -3.5, -4533.75, 0]),
    "more dollars": (["($1.25)", "$-2.5", "7.5", "$.50"], [-1.25, -2.5, 7.5, 0.5]),
    "signs": (["(1.5)", "2.5", "3.25-", "\u22124"], [-1.5, 2.5, -3.25, -4]),
    "us": (["US$3.00", "US$ 4.10", "NA", "US$1,000,000"], [3, 4.1, None, 1e6]),
    "reais": (["R$ 10,50", "R$\xa01.234,00", "-R$ 2,00", ""], [10.5, 1234, -2, None]),
    "euros": (["10.50 EUR", "(3.00 EUR)", "1EUR", "-2.25 EUR"], [10.5, -3, 1, -2.25]),
    "kroner": (["10 kr", "1 200 kr", "-5 kr", "0 kr"], [10, 1200, -5, 0]),
    "rupees": (["Rs. 12.5", "Rs.13", "Rs. 1.5", "Rs. 2"], [12.5, 13, 1.5, 2]),
}


def collected(spark, path, **options):
    with plain_errors():
        return read_table(spark, path, **options).collect()


def write(path, columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(";".join(row) + "\n" for row in rows), encoding="utf-8")
    return path


def kind(values):
    return describe_columns({"c": values}, InputOptions(), False, True)["c"].kind


def test_amounts_are_the_numbers_written(spark, tmp_path):
    rows = collected(spark, write(tmp_path / "t.csv", {name: texts for name, (texts, _) in WRITTEN.items()}))
    assert {name: [row[name] for row in rows] for name in WRITTEN} == {name: each[1] for name, each in WRITTEN.items()}


def test_a_wide_table_of_amounts_and_a_late_sign(spark, tmp_path):
    columns = {f"x{j}": [f"${j}.50"] * 300 + ["($2.00)"] for j in range(70)} | {"plain": ["1.5"] * 300 + ["(2.5)"]}
    rows = collected(spark, write(tmp_path / "t.csv", columns), sample_mb=0.01)
    assert (rows[0].x69, rows[-1].x69, rows[-1].plain) == (69.5, -2, -2.5)


@pytest.mark.parametrize(
    ("values", "stray"),
    [
        (["$1.50", "$2.50", "€3.50"], "€3.50"),
        (["$1.50", "US$2.50", "$3.50"], r"US\$2.50"),
        (["10 kr", "11 EUR", "12 kr"], "11 EUR"),
        (["5%", "0.05", "7%"], "0.05"),
        ([*(f"{n}.5 kmpl" for n in range(30)), "17.3 km/kg"], "17.3 km/kg"),
    ],
)
def test_mixed_units_are_refused(spark, tmp_path, values, stray):
    with pytest.raises(InputError, match=f"holds '{stray}'.*Mixed units"):
        collected(spark, write(tmp_path / "t.csv", {"x": values, "y": ["1"] * len(values)}))


@pytest.mark.parametrize(
    ("pattern", "many", "few"),
    [
        ("{} kg", "number", "text"),
        ("{}cm", "number", "text"),
        ("{}.5 m²", "number", "text"),
        ("{}°C", "number", "text"),
        ("₹{}", "number", "number"),
        ("{}A", "text", "text"),
        ("{}th", "text", "text"),
        ("A{}", "text", "text"),
        ("{} High Street", "text", "text"),
        ("{}-Jan", "text", "text"),
        ("${}-$99", "text", "text"),
        ("({}) 555-0100", "text", "text"),
    ],
)
def test_a_word_is_a_unit_only_of_many_values(pattern, many, few):
    assert [kind([pattern.format(n) for n in range(4, stop)]) for stop in (40, 7)] == [many, few]


@settings(ON_SPARK, max_examples=4)
@given(
    cents=st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=20),
    form=st.sampled_from(["${}", "£ {}", "{} €", "CHF {}", "{}%", "{} zł", "HK${}"]),
    negative=st.sampled_from(["-{}", "({})"]),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_what_is_formatted_is_read_back(spark, tmp_path_factory, cents, form, negative, marks):
    texts = [form.format(f"{abs(n) / 100:,.2f}".translate(str.maketrans(",.", marks))) for n in cents]
    texts = [negative.format(text) if n < 0 else text for n, text in zip(cents, texts, strict=True)]
    path = write(tmp_path_factory.mktemp("amounts") / "t.csv", {"x": texts, "y": ["1"] * len(texts)})
    assert [row.x for row in collected(spark, path)] == [n / 100 for n in cents]
