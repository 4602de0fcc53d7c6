"""Detection from the start of a file, which needs no JVM."""

import csv
import io
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_enet.cli.flags.arguments import COMMANDS, input_options
from spark_enet.errors import InputError
from spark_enet.files.formats import detect_format
from spark_enet.files.names import distinct_names
from spark_enet.files.options import InputOptions
from spark_enet.files.text.encodings import decode
from spark_enet.files.text.json_lines import objects
from spark_enet.files.text.layout import detect_layout
from spark_enet.files.written.values import describe_columns

BODY = "1.5,2,Zürich\n-3,40,Paris\n0.25,6,Oslo\n"
CLEAN = "y,x,city\n" + BODY
ROWS = [["1.5", "2", "Zürich"], ["-3", "40", "Paris"], ["0.25", "6", "Oslo"]]


def layout_of(content, complete=True, **flags):
    data = content.encode() if isinstance(content, str) else content
    options = InputOptions(**flags)
    return detect_layout(decode("t.csv", data, complete, options.encoding), options)


def described(*columns, complete=False, point_is_usual=False, **flags):
    named = {f"c{at}": values for at, values in enumerate(columns)}
    return list(describe_columns(named, InputOptions(**flags), complete, point_is_usual).values())


SAME_AS_CLEAN = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", ", ")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "title": "Sales, by city\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-01-02\nRows,3\n" + CLEAN,
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "closing separators": CLEAN.replace("\n", ",\n"),
    "closing separators below the header": "y,x,city\n" + BODY.replace("\n", ",\n"),
    "closing separator in the header": "y,x,city,\n" + BODY,
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "repeated header": CLEAN.replace("-3", "y,x,city\n-3"),
}


@pytest.mark.parametrize("kind", SAME_AS_CLEAN)
def test_saved_forms_give_the_clean_table(kind):
    layout = layout_of(SAME_AS_CLEAN[kind])
    assert (layout.names, layout.rows) == (["y", "x", "city"], ROWS)


def test_headerless_columns_are_named_as_in_spark():
    layout = layout_of(BODY)
    assert (layout.names, layout.rows) == (["_c0", "_c1", "_c2"], ROWS)


def test_a_sparse_first_row_of_a_headerless_file_is_kept():
    assert layout_of("7,,\n" + BODY).rows == [["7", "", ""], *ROWS]


def test_decimal_commas_are_not_separators():
    assert layout_of("1,5;2,5\n3,5;4,5\n").rows == [["1,5", "2,5"], ["3,5", "4,5"]]


def test_a_sample_may_end_inside_a_character_or_a_quoted_value():
    assert layout_of((CLEAN + "1,2,ü").encode()[:-1], complete=False).rows == ROWS
    layout = layout_of('y,note\n1,"a\nb"\n2,c\n3,"d\ne\n', complete=False)
    assert layout.rows == [["1", "a\nb"], ["2", "c"]]


@pytest.mark.parametrize(
    ("content", "message", "flags", "names"),
    [
        ("oops,2,Rome\n" + BODY, "could be a header or data.*--no-header", {"header": False}, ["_c0", "_c1", "_c2"]),
        ("2019,2020,city\n" + BODY, "could be a header or data.*--header", {"header": True}, ["2019", "2020", "city"]),
        ("Sales\n" + BODY, "'Sales'.*--skip-rows", {"skip_rows": 1}, ["_c0", "_c1", "_c2"]),
        ("y,x,city\nkg,m,\n" + BODY, "--unit-rows 1", {"unit_rows": 1}, ["y", "x", "city"]),
        ("a,b,c\n" + CLEAN, "--skip-rows 1", {"skip_rows": 1}, ["y", "x", "city"]),
        ("y,город\n1,Тула\n".encode("cp1251"), "Line 1.*--encoding", {"encoding": "cp1251"}, ["y", "город"]),
    ],
)
def test_an_ambiguous_file_is_refused_until_the_flag_settles_it(content, message, flags, names):
    with pytest.raises(InputError, match=message):
        layout_of(content)
    assert layout_of(content, **flags).names == names


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (CLEAN + "1,2\n", {}, "Line 5.*2 field.*'1,2'"),
        (CLEAN + "1,2,a,b\n", {}, "Line 5.*4 field"),
        (CLEAN + "1,5,2,\n", {}, "Line 5.*4 field"),
        ("y,x\n" + BODY, {}, "field"),
        (CLEAN, {"skip_rows": 2}, "row of data.*--where"),
        (CLEAN.encode("utf-32"), {}, "UTF-32"),
        (CLEAN.encode() + b"1,2,Z\xfcrich\n", {}, "Line 5.*mixes two"),
    ],
)
def test_a_faulty_file_is_refused(content, flags, message):
    with pytest.raises(InputError, match=message):
        layout_of(content, **flags)


def test_names_are_trimmed_and_distinct():
    assert distinct_names(["", " a ", "A", "A_2"]) == ["_c0", "a", "A_2_2", "A_2"]


@pytest.mark.parametrize(
    ("values", "kind", "type_"),
    [
        (["1", "2", "NA"], "number", "double"),
        (["1", "2", "oops"], "number", "double"),
        (["$1", "5%", "(1.5)"], "number", "double"),
        (["", "NULL"], "number", "double"),
        (["TRUE", "false"], "number", "boolean"),
        (["1234567890123456789"], "number", "bigint"),
        (["007", "12"], "text", "string"),
        (["a", "b", "1"], "text", "string"),
        (["2024-01-02", "01.02.2024"], "other", "string"),
    ],
)
def test_kinds_of_column(values, kind, type_):
    [column] = described(values)
    assert (column.kind, column.type) == (kind, type_)


def test_a_decimal_mark_is_settled_by_the_column_the_file_or_a_flag():
    def mark(*columns, **flags):
        spelling = described(*columns, **flags)[0].spelling
        return spelling.decimal if spelling.settled else None

    assert mark(["1.234"]) is None
    assert mark(["1,234"], ["1,5"], ["1.5"]) is None
    assert mark(["1.234", "0.125"]) == "."
    assert mark(["1.234"], ["2,5"]) == ","
    assert mark(["1.234"], point_is_usual=True) == "."
    assert mark(["1,234"], decimal=",") == mark(["1.234"], thousands=".") == ","


@pytest.mark.parametrize(
    ("file", "start", "format"),
    [
        ("part-0", b"PAR1\x15\x04", "parquet"),
        ("part-0", b"ORC\x11\x00", "orc"),
        ("t.txt", b"PAR1,ORC\n1,2\n", "csv"),
        ("t.txt", b'\xef\xbb\xbf{"y": 1}\n', "json"),
        ("t.txt", b"# made by hand\n-1 3:0.5 9:1\n", "libsvm"),
        ("T.JSONL.gz", b"{}", "json"),
    ],
)
def test_formats(file, start, format):
    assert detect_format(file, start) == format


@pytest.mark.parametrize(("start", "message"), [(b"PK\x03\x04", "Unpack"), (b"\x1f\x8b\x08", "rename")])
def test_archives_are_refused(start, message):
    with pytest.raises(InputError, match=message):
        detect_format("t.csv", start)


def test_flags_become_options():
    parser = COMMANDS["predict"]()
    assert input_options(parser.parse_args([])) == InputOptions()
    args = parser.parse_args(["--separator", "tab", "--decimal", "comma", "--no-header", "--na-values=-999, ?"])
    assert input_options(args) == InputOptions(separator="\t", decimal=",", header=False, na_values=("-999", "?"))


@pytest.mark.parametrize(
    "flags", [{"encoding": "utf-9"}, {"encoding": "hex"}, {"separator": "ab"}, {"decimal": ";"}, {"skip_rows": -1}]
)
def test_bad_flags_are_refused(flags):
    with pytest.raises(InputError, match="--" + next(iter(flags)).replace("_", "-")):
        InputOptions(**flags)


PIECES = [*',;\t| "\n\r\\.-:{}[]ü\x00\ufeff', "1", "007", "2020", "1,234", "abc", "NA", "sep=", "9" * 5000]
CONTENT = st.binary(max_size=60) | st.builds(
    lambda pieces, encoding: "".join(pieces).encode(encoding, "ignore"),
    st.lists(st.sampled_from(PIECES), max_size=40),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
FLAGS = st.builds(
    InputOptions,
    header=st.none() | st.booleans(),
    skip_rows=st.none() | st.integers(0, 3),
    unit_rows=st.none() | st.integers(0, 2),
    separator=st.none() | st.sampled_from(", ;]^\\"),
)


@settings(max_examples=600)
@given(CONTENT, st.booleans(), st.just(InputOptions()) | FLAGS)
def test_any_bytes_give_a_result_or_an_input_error(data, complete, options):
    with suppress(InputError):
        detect_format("t", data)
    with suppress(InputError):
        list(objects(decode("t", data, complete)))
    with suppress(InputError):
        if layout := detect_layout(decode("t", data, complete), options):
            assert all(len(row) == len(layout.names) for row in layout.rows)
            describe_columns(
                dict(zip(layout.names, zip(*layout.rows, strict=True), strict=False)), options, complete, False
            )


@settings(max_examples=200)
@given(
    rows=st.lists(
        st.tuples(st.floats(-1e6, 1e6), st.integers(-99, 99), st.text('abé ,;"\n', max_size=6).map("x{}z".format)),
        min_size=2,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.booleans(),
)
def test_what_is_written_is_detected(rows, separator, decimal, encoding, quoting, title):
    written = [[f"{y:.2f}".replace(".", decimal), str(x), note] for y, x, note in rows]
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, quoting=quoting).writerows(
        [*[["Report"]] * title, ["y", "x", "note"], *written]
    )
    layout = layout_of(stream.getvalue().encode(encoding))
    assert (layout.separator, layout.names, layout.rows) == (separator, ["y", "x", "note"], written)
    columns = described(*zip(*layout.rows, strict=True))
    assert [column.kind for column in columns] == ["number", "number", "text"]
    assert columns[0].spelling.decimal == decimal
