"""No command deletes or replaces anything but an earlier output of its own kind."""

import json

import pytest

from spark_enet import InputError, LocalModel, SubsampledElasticNetModel
from tests.incremental.days import write_days
from tests.support import columns, fit, regression, write_parquet

X, Y = regression(200, 2)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(params=["disk", "viewfs", "connect"])
def root(request, tmp_path):
    """How the command line names tmp_path, which holds a table and a model."""
    write_parquet(tmp_path / "data/table", columns(X, Y))
    fit(X, Y).save(str(tmp_path / "model"))
    request.getfixturevalue("connect" if request.param == "connect" else "spark")
    return request.getfixturevalue("remote")(tmp_path) if request.param == "viewfs" else f"file:{tmp_path}"


@pytest.fixture
def refused(cli, tmp_path):
    def run(message, *arguments):
        before = contents(tmp_path)
        result = cli(*arguments)
        result.refused(message)
        assert contents(tmp_path) == before and "Reading" not in result.err

    return run


def test_a_record_or_report_replaces_no_folder_and_no_input(root, refused, tmp_path):
    write_parquet(tmp_path / "other", columns(X, Y))
    (tmp_path / "texts").mkdir()
    (tmp_path / "texts/part-00000").write_text("a user's own text\n")
    command = ("fit", f"{root}/data/table", "--label", "label", "--output", f"{root}/new")
    is_remote = root.startswith("viewfs")
    for flag, target, message in [
        ("--run-record", "data", "overlaps"),
        ("--report", "data/table", "overlaps"),
        ("--run-record", "data/table/part-00000.parquet", "overlaps"),
        ("--run-record", "data/table/run.json", "overlaps"),
        ("--run-record", "other", "would delete" if is_remote else "is a folder"),
        ("--report", "texts", "would delete" if is_remote else "is a folder"),
        ("--run-record", "new", "overlap"),
    ]:
        refused(message, *command, flag, f"{root}/{target}")
    refused("overlap", *command, "--report", f"{root}/same", "--run-record", f"{root}/same")


@pytest.mark.slow
def test_a_remote_record_and_report_replace_their_earlier_selves(cli, spark, remote, tmp_path):
    root, table = remote(tmp_path), write_parquet(tmp_path / "table", columns(X, Y))
    extras = ("--run-record", f"{root}/run", "--report", f"{root}/page", "--overwrite")
    for label, status in (("label", "succeeded"), ("label", "succeeded"), ("lable", "failed")):
        cli("fit", table, "--label", label, "--output", f"{root}/model", *extras)
        [part] = (tmp_path / "run").glob("part-*")
        assert json.loads(part.read_text())["status"] == status


@pytest.mark.parametrize("mine", ["thesis.tex", ".git/config", "_notes", "part-list.xlsx", "2024/part-00000.parquet"])
def test_predictions_replace_no_other_file(root, refused, tmp_path, mine):
    write_parquet(tmp_path / "out", {"earlier": [1]})
    (tmp_path / "out/part-00000.parquet").rename(tmp_path / "out/part-00000-earlier.parquet")
    (tmp_path / "out" / mine).parent.mkdir(exist_ok=True)
    (tmp_path / "out" / mine).write_text("years of work")
    refused("would delete", "predict", f"{root}/model", f"{root}/data/table", "--output", f"{root}/out", "--overwrite")


def test_predictions_never_replace_the_input_however_it_is_named(root, refused, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "data/table")
    (tmp_path / "notes.txt").write_text("years of work")
    for source, output in [
        (tmp_path / "data/table", "data"),
        (tmp_path / "data/table", "data/x/../table/"),
        (tmp_path / "data/table", "data/table/scored"),
        (tmp_path / "data/*/part-*", "data/table"),
        (tmp_path / "link", "data/table"),
    ]:
        refused("overlaps", "predict", f"{root}/model", source, "--output", f"{root}/{output}", "--overwrite")
    refused("notes.txt", "simulate", "--case", 1, "--rows", 9, "--output", f"{root}/notes.txt", "--overwrite")


def test_predictions_never_replace_a_catalog_tables_files(spark, refused, tmp_path):
    spark.read.parquet(table := write_parquet(tmp_path / "table", columns(X, Y))).createOrReplaceTempView("its_view")
    fit(X, Y).save(str(tmp_path / "model"))
    refused("overlaps", "predict", tmp_path / "model", "its_view", "--output", table, "--overwrite")


def test_a_model_replaces_no_table_named_metadata(root, refused, tmp_path):
    write_parquet(tmp_path / "lake/metadata", columns(X, Y))
    refused("would delete", "fit", f"{root}/data/table", "--label", "label", "--output", f"{root}/lake", "--overwrite")
    with pytest.raises(InputError, match="would delete"):
        fit(X, Y).write().overwrite().save(f"{root}/lake")


def test_a_saved_models_name_is_kept(root, tmp_path):
    for name in ("m#1", "m?a=b", "m%20[1]"):
        fit(X, Y).save(f"{root}/{name}")
        expected = LocalModel.load(f"file:{tmp_path}/{name}").intercept
        assert (tmp_path / name).is_dir() and SubsampledElasticNetModel.load(f"{root}/{name}").intercept == expected


@pytest.mark.parametrize("codec", ["gzip", "bzip2", "deflate", "snappy"])
def test_hadoops_output_compression(spark, remote, tmp_path, codec):
    model, other = fit(X, Y), spark.newSession()
    other.conf.set("mapreduce.output.fileoutputformat.compress", "true")
    model.write().session(other).save(f"{remote(tmp_path)}/plain")
    assert LocalModel.load(tmp_path / "plain").intercept == model.intercept
    # As an earlier release left it:
    spark.read.text(str(tmp_path / "plain/metadata")).write.text(str(tmp_path / "packed/metadata"), compression=codec)
    assert SubsampledElasticNetModel.load(str(tmp_path / "packed")).intercept == model.intercept
    if codec == "snappy":
        with pytest.raises(InputError, match=r"Only Hadoop unpacks.*save it again"):
            LocalModel.load(tmp_path / "packed")
    else:
        assert LocalModel.load(tmp_path / "packed").intercept == model.intercept
    fit(X, -Y).write().overwrite().save(str(tmp_path / "packed"))
    assert LocalModel.load(tmp_path / "packed").intercept == -model.intercept


def test_a_scheduled_run_reads_only_new_files(spark, fit, tmp_path):
    table, flags = write_days(tmp_path / "table", range(2)), ("--exclude", "date,w", "--json", "--overwrite")
    stored = ("--statistics-path", tmp_path / "model/statistics", "--run-record", tmp_path / "run.json")
    assert fit(table, *flags[:-1], *stored).json["summary"]["numFilesRead"] == 2
    write_days(tmp_path / "table", [2])
    found, plain = fit(table, *flags, *stored).json, fit(table, *flags, "--method", "exact").json
    record = json.loads((tmp_path / "run.json").read_text())["summary"]
    assert (record["numFilesRead"], record["numFilesReused"], record["exact"]) == (1, 2, True)
    assert found["coefficients"] == pytest.approx(plain["coefficients"], abs=1e-7)
    fit(table, *flags, "--statistics-path", tmp_path / "table/statistics").refused("overlap")
    fit(table, *flags, *stored, "--save-sketch", tmp_path / "sketch.npz").refused("no sketch")
