"""Files read through Spark."""

import gzip
import json

import pytest
from chispa import assert_df_equality
from pyspark.ml.linalg import Vectors

from spark_enet import read_table
from spark_enet.errors import InputError, plain_errors
from spark_enet.files.opening import open_table
from spark_enet.files.options import InputOptions

CLEAN = "y,x,city\n1.5,2000,Zürich €\n-3,,Paris\n"
ROWS = [(1.5, 2000, "Zürich €"), (-3.0, None, "Paris")]
# With SHORT, whatever follows LONG lies past the sampled start.
LONG = "y,x,city\n" + "1.5,2,Oslo\n" * 200
LONG_JSON = '{"y": 1.5, "x": 2}\n' * 200
SHORT = {"sample_mb": 0.001}


@pytest.fixture
def write(tmp_path):
    def write(content, name="t.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(spark):
    return lambda location, **flags: open_table(spark, str(location), InputOptions(**flags), lambda note: None)


@pytest.fixture(params=["true", "false"], ids=["ansi", "legacy"])
def either_mode(spark, request):
    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", request.param)
    yield
    spark.conf.set("spark.sql.ansi.enabled", before)


def rows(frame):
    with plain_errors():
        return [tuple(row) for row in frame.collect()]


SAVED = {
    "clean.csv": CLEAN,
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.txt": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16be.csv": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "cp1252.csv": CLEAN.encode("cp1252"),
    "packed.csv.gz": gzip.compress(CLEAN.encode()),
    "german.csv": "y;x;city\r\n1,5;2000;Zürich €\r\n-3;NULL;Paris\r\n",
    "title.csv": "Sales\n\n y , x,city\n\n1.5, 2000 ,Zürich €\n,,\n-3,NA,Paris\n\n",
    "quoted.csv": '"y","x","city",\n"1.5", "2000","Zürich €",\n"\u22123","","Paris",\n',
    "aligned.dat": ' y    x  city\n 1.5  2000  "Zürich €"\n -3   NA  Paris \n',
    "a [1] (é%20).csv": CLEAN,
    "lines.jsonl": '{"y": 1.5, "x": 2000, "city": "Zürich €"}\n\n{"city": " Paris", "y": "-3"}\n',
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_clean_table(spark, write, read, name):
    table = read(write(SAVED[name], name))
    assert table.columns == {"y": "number", "x": "number", "city": "text"}
    assert table.parsed_from_text
    expected = spark.sql("SELECT * FROM VALUES (1.5D, 2000L, 'Zürich €'), (-3D, NULL, 'Paris') AS t(y, x, city)")
    assert_df_equality(table.frame(), expected, ignore_nullable=True)


def test_the_note_says_what_was_settled(spark, write):
    notes = []
    open_table(spark, str(write("Sales\ny;id\n1,5;007\n".encode("utf-16"))), InputOptions(), notes.append)
    [note] = notes
    assert "encoding utf-16-le, separator semicolon, decimal comma, header on line 2; 'id': codes" in note


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", ["utf16be.csv", "packed.csv.gz", "a [1] (é%20).csv"])
def test_a_remote_file_is_sampled_through_spark(write, read, remote, tmp_path, name):
    assert rows(read(f"{remote(tmp_path)}/{write(SAVED[name], name).name}").frame()) == ROWS


def test_read_table_takes_the_flags_words(session, write):
    path = write("y;x\n1.500;-999\n2,5;7\n")
    frame = read_table(session, path, decimal="comma", separator="semicolon", na_values=[-999], where="y > 0")
    assert_df_equality(
        frame, session.createDataFrame([(1500.0, None), (2.5, 7)], "y double, x long"), ignore_nullable=True
    )
    with pytest.raises(InputError, match="Did you mean 'decimal'"):
        read_table(session, path, decimals="comma")


def test_a_multibyte_code_page(write, read):
    assert rows(read(write("y,城市\n1,北京\n".encode("gbk")), encoding="gbk").frame()) == [(1, "北京")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_line_breaks_in_quoted_values(write, read, encoding):
    content = 'Report\r\n"y","note"\r\n1,"a\n""€"", b"\r\n,\r\n2,\r\n'
    assert rows(read(write(content.encode(encoding))).frame()) == [(1, 'a\n"€", b'), (2, None)]


def test_quotes_inside_values(write, read):
    many = '""' * 20_000
    content = f'y,note\n1,"a ""b"", c"\n2,"a \\"b\\" c"\n3,5" nail\n4,"{many}"\n'
    assert rows(read(write(content)).frame()) == [(1, 'a "b", c'), (2, 'a "b" c'), (3, '5" nail'), (4, '"' * 20_000)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_large_file_is_split_among_tasks(spark, write, read, encoding):
    path = write(("Title\ny,x\n" + "".join(f"{n},1\n" for n in range(3000))).encode(encoding))
    spark.conf.set("spark.sql.files.maxPartitionBytes", "9001")
    try:
        frame = read(path, **SHORT).frame().selectExpr("y", "spark_partition_id() AS task")
        [(total, count, last_task)] = rows(frame.selectExpr("sum(y)", "count(*)", "max(task)"))
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert (total, count) == (sum(range(3000)), 3000)
    assert last_task > 1


@pytest.mark.parametrize(
    ("name", "content"),
    [("t.csv", LONG + "2.5,12f,Rome\n"), ("t.jsonl", LONG_JSON + '{"y": 2.5, "x": "12f"}\n')],
    ids=["csv", "json"],
)
def test_a_deep_stray_word_fails_only_the_column_that_holds_it(write, read, either_mode, name, content):
    frame = read(write(content, name), **SHORT).frame()
    assert rows(frame.select("y"))[-1] == (2.5,)
    with pytest.raises(InputError, match="Column 'x' holds '12f', which is not a number"):
        rows(frame.select("x").dropna())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "y,x\n1,2\n2,oops\n3,4\n", "Column 'x' holds 'oops'"),
        ("t.csv", LONG + "1,2\n", "In t.csv, the line '1,2' does not have the 3 fields"),
        ("t.csv", LONG + "1,2,a,\n", "the line '1,2,a,' does not have the 3 fields"),
        ("t.csv", 'y,x\n1,"a\nb"\n' + "1,c\n" * 400 + "7\n", "the line '7.*does not have the 2 fields"),
        ("t.csv", LONG.encode() + b"1,2,Z\xfcrich\n", "Column 'city'.*--encoding"),
        ("t.csv", "y;x\n1;1.234\n", "Column 'x' holds '1.234'.*--decimal"),
        ("t.csv", 'y,x\n1,"1,234"\n', "Column 'x' holds '1,234'.*--decimal"),
        ("t.jsonl", LONG_JSON + '{"y": 1, "x"\n', "is not a JSON object"),
        ("t.jsonl", LONG_JSON + '{"y": 1, "z": 2}\n', "key 'z' first appears.*--sample-mb"),
        ("t.json", '[\n{"y": 1}\n]', "one JSON array"),
        ("t.csv", "y,x\n", "no rows"),
        ("t.csv", "", "empty"),
        ("t.parquet", "y,x\n1,2\n", "Cannot read .* as parquet"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_bad_input_is_refused(write, read, name, content, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        rows(read(write(content, name), **({} if name.endswith("parquet") else SHORT)).frame())


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("y;x\n1;1.234\n", {"decimal": "."}, (1, 1.234)),
        ("y;x\n1;1.234\n", {"decimal": ","}, (1, 1234)),
        ("y;x\n1\xa0234,5;1.234\n", {}, (1234.5, 1234)),
        ('y,x\n0.5,"1,234"\n', {}, (0.5, 1234)),
        ("y,x\n-999,NA\n", {"na_values": ("-999",)}, (None, "NA")),
        ("1e3,TRUE\n", {}, (1000, True)),
    ],
)
def test_spellings_of_numbers(write, read, content, flags, expected):
    assert rows(read(write(content), **flags).frame()) == [expected]


def test_numbers_and_texts_override_detection_and_ids_survive(write, read):
    table = read(write("id,big,code,flag,word\n007,1234567890123456789,1.50,true,abc\n"))
    assert rows(table.frame()) == [("007", 1234567890123456789, 1.5, True, "abc")]
    assert rows(table.frame(["ID", "flag"], ["code"])) == [(7.0, 1234567890123456789, "1.50", 1.0, "abc")]
    assert rows(table.frame(["flag"], verbatim=True)) == [("007", "1234567890123456789", "1.50", 1.0, "abc")]
    with pytest.raises(InputError, match="Column 'word' holds 'abc'"):
        rows(table.frame(["word"]))


def test_a_wide_table(write, read, either_mode):
    numbers = [f"{n},5" for n in range(70)]
    lines = [["id", *(f"x{n}" for n in range(70))], ["a", *numbers], ["b", "NA", "oops", *numbers[2:]]]
    frame = read(write("\n".join(map(";".join, lines)))).frame()
    assert rows(frame.select("id", "x0", "x69")) == [("a", 0.5, 69.5), ("b", None, 69.5)]
    with pytest.raises(InputError, match="Column 'x1' holds 'oops', which is not a number"):
        rows(frame.select("x1").dropna())


def test_odd_names(write, read):
    names = ["a.b", "c d", "e`f", "g'\"h", "é", "${x}", "__raw", "__line", "<script>"]
    table = read(write(json.dumps(dict(zip(names, range(9), strict=True))), "t.jsonl"), where="`e``f` = 2")
    assert table.frame().columns == names
    assert rows(table.frame()) == [tuple(range(9))]
    assert table.resolve(" C D") == "c d"
    with pytest.raises(InputError, match="Did you mean '<script>'"):
        table.resolve("script")


def test_where(write, read):
    path = write(CLEAN)
    assert rows(read(path, where="Y > 0").frame(texts=["y"])) == [("1.5", 2000, "Zürich €")]
    for condition in ("cty = 'Paris'", "y >", "city"):
        with pytest.raises(InputError, match="--where"):
            read(path, where=condition).frame()


def test_files_of_one_table_are_matched_by_name(write, read, tmp_path):
    write("y,x\n1,2\n", "t/year=2020/a.csv")
    write("X ;Y\n4;3\n".encode("utf-16"), "t/year=2021/b.csv")
    write("", "t/year=2021/empty.csv")
    write("", "t/_SUCCESS")
    table = read(tmp_path / "t")
    assert table.columns == {"y": "number", "x": "number", "year": "number"}
    assert sorted(rows(table.frame())) == [(1, 2, 2020), (3, 4, 2021)]
    assert sorted(rows(read(tmp_path / "t/*/*.csv").frame())) == [(1, 2), (3, 4)]
    write("y,z\n1,2\n", "t/year=2022/c.csv")
    with pytest.raises(InputError, match="lacks the column 'x' and has the extra column 'z'"):
        read(tmp_path / "t")


@pytest.mark.parametrize(("other", "message"), [("README.md", "different kinds"), ("old/b.csv", "subfolders")])
def test_a_folder_with_other_files_is_refused(write, read, other, message):
    write(CLEAN, f"t/{other}")
    with pytest.raises(InputError, match=message):
        read(write(CLEAN, "t/a.csv").parent)


def test_json_arrays_are_vectors(write, read):
    table = read(write('{"v": [1, 2.5], "o": {"a": 1}}\n{"v": [1, "x"]}\n{"v": [0, 0]}\n', "t.jsonl"))
    assert table.columns == {"v": "vector", "o": "other"}
    with pytest.raises(InputError, match="Column 'v' holds"):
        rows(table.frame())
    assert rows(read(write('{"v": [1, 2.5]}\n{"v": null}', "u.jsonl")).frame()) == [([1, 2.5],), (None,)]


def test_libsvm(write, read, either_mode):
    table = read(write("# note\n1.5 qid:1 1:2 3:-4e0 # note\n\n-1\n+2\t2:1\n", "t.txt"))
    assert (table.format, table.columns) == ("libsvm", {"label": "number", "features": "vector"})
    vectors = [Vectors.sparse(3, {0: 2, 2: -4}), Vectors.sparse(3, {}), Vectors.sparse(3, {1: 1})]
    assert rows(table.frame()) == list(zip([1.5, -1, 2], vectors, strict=True))
    assert rows(table.frame(width=5))[0][1].size == 5


@pytest.mark.parametrize(
    ("line", "message"),
    [("1 0:1", "--zero-based"), ("1 2:1 1:1", "ascend"), ("1 1:x", "'1:x'"), ("1 4:1", "model's 3 features")],
)
def test_bad_libsvm_lines(write, read, line, message):
    with pytest.raises(InputError, match=message):
        rows(read(write(line, "t.libsvm")).frame(width=3))


@pytest.mark.parametrize("format", ["parquet", "orc"])
def test_typed_files(spark, read, tmp_path, format):
    values = ["1.5D AS ` y`", "' 7' AS code", "array(1) AS v", "date'2024-01-02' AS day"]
    spark.sql("SELECT " + ", ".join(values)).write.format(format).save(str(tmp_path / "k=1"))
    spark.sql("SELECT " + ", ".join(values[::-1])).write.format(format).save(str(tmp_path / "k=2"))
    table = read(tmp_path)
    assert (table.format, table.parsed_from_text) == (format, False)
    assert table.columns == {"y": "number", "code": "text", "v": "vector", "day": "other", "k": "number"}
    assert sorted(rows(table.frame(["code"], ["k"]).select("y", "code", "k"))) == [(1.5, 7, "1"), (1.5, 7, "2")]
    with pytest.raises(InputError, match="'day' holds date values"):
        table.frame(["day"])
    with pytest.raises(InputError, match="--separator is for csv"):
        read(tmp_path, separator=";")


def test_catalog_tables(spark, read):
    spark.range(3).createOrReplaceTempView("input_sales")
    try:
        assert rows(read("input_sales", where="id > 0", na_values=("2",)).frame()) == [(1,), (None,)]
        for flags in ({}, {"format": "table"}):
            with pytest.raises(InputError, match="Did you mean 'input_sales'"):
                read("input_sale", **flags)
    finally:
        spark.catalog.dropTempView("input_sales")


@pytest.mark.parametrize(
    ("format", "log", "is_remote"),
    [
        ("Delta", "_delta_log/0.json", False),
        ("Delta", "_delta_log/0.json", True),
        ("Hudi", ".hoodie/hoodie.properties", False),
        ("Iceberg", "metadata/v1.metadata.json", False),
    ],
)
def test_table_formats_are_never_read_as_bare_parquet(write, read, tmp_path, remote, format, log, is_remote):
    folder = remote(tmp_path) if is_remote else tmp_path
    write("{}", f"t/{log}")
    write("PAR1", "t/k=1/a.parquet")
    with pytest.raises(InputError, match=f"{format} table, but this Spark has no connector"):
        read(f"{folder}/t")
    for part in ("t", "t/k=1", "*/*/*.parquet"):
        with pytest.raises(InputError, match=f"{format} table.*deleted rows"):
            read(f"{folder}/{part}", format="parquet")


def test_a_mistyped_path_gets_the_nearest_name(write, read, tmp_path, monkeypatch):
    write(CLEAN, "data/sales.csv")
    monkeypatch.chdir(tmp_path / "data")
    for path, name in [
        (tmp_path / "data/sale.csv", "sales.csv"),
        (tmp_path / "dta/x.csv", "data"),
        ("s.csv", "sales.csv"),
    ]:
        with pytest.raises(InputError, match=f"Did you mean '{name}'"):
            read(path)


SALARIES = [f'"{20 + at % 60},000"' for at in range(764)] + ["600"]


def csv_of(**columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(row) + "\n" for row in rows)


def values_of(spark, path, name, **options):
    with plain_errors():
        return [row[0] for row in read_table(spark, path, **options).select(name).collect()]


@pytest.mark.parametrize(
    "odd", [['"0,000"'], ['"12,50"', '"0,000"'], ["12.5"], ['"0,000"'] * 400], ids=lambda odd: odd[0]
)
def test_a_few_odd_cells_do_not_settle_the_decimal_mark(spark, tmp_path, odd):
    (path := tmp_path / "t.csv").write_text(csv_of(pay=SALARIES + odd, y=["1"] * (765 + len(odd))))
    with pytest.raises(InputError, match=r"Column 'pay' holds '20,000'.*--decimal"):
        values_of(spark, path, "pay")


def test_nor_does_an_odd_cell_of_another_column(spark, tmp_path):
    (path := tmp_path / "t.csv").write_text(csv_of(pay=SALARIES, y=['"12,50"'] + ["1"] * 764))
    with pytest.raises(InputError, match=r"Column 'pay' holds '20,000'.*--decimal"):
        values_of(spark, path, "pay")


def test_where_many_values_settle_the_mark_the_odd_cell_is_a_bad_value(spark, tmp_path):
    (path := tmp_path / "t.csv").write_text(csv_of(pay=[*SALARIES, '"12,50"'], y=[f"{at}.5" for at in range(766)]))
    with pytest.raises(InputError, match="Column 'pay' holds '12,50', which is not a number"):
        values_of(spark, path, "pay")
    assert values_of(spark, path, "pay", na_values=["12,50"])[-3:] == [63_000, 600, None]


def test_a_point_beside_decimal_commas_is_not_taken_for_a_fraction(spark, tmp_path):
    (path := tmp_path / "t.csv").write_text(csv_of(litres=["20.433", "19.010"], degrees=['"20,5"', "21"]))
    with pytest.raises(InputError, match=r"Column 'litres' holds '20.433'.*--decimal"):
        values_of(spark, path, "litres")
    assert values_of(spark, path, "litres", decimal="comma") == [20_433, 19_010]


def test_lakhs_are_numbers(spark, tmp_path):
    (path := tmp_path / "t.csv").write_text(csv_of(price=['"4,25,000"', '"1,20,00,000.50"', '"45,000"'], y="123"))
    assert values_of(spark, path, "price") == [425_000, 12_000_000.5, 45_000]


def test_numbers_among_mostly_dashes_stay_numbers(spark, tmp_path):
    (path := tmp_path / "t.csv").write_text(csv_of(x=["-"] * 30 + [f"{at}.5" for at in range(20)], y="1" * 50))
    with pytest.raises(InputError, match=r"Column 'x' holds '-'.*--na-values"):
        values_of(spark, path, "x")
    assert values_of(spark, path, "x", na_values=["-"])[29:31] == [None, 0.5]
