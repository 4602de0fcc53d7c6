"""An overwrite is interrupted at each of its steps in turn. No table is lost, and none is marked complete falsely."""

import itertools
import json
import re
import signal
import sys
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

from spark_enet.errors import SparkEnetError
from spark_enet.store import swap, writing
from spark_enet.store.paths import Place
from tests.processes import ROOT, run
from tests.stores import DENIED

OLD, NEW = list(range(20)), list(range(100, 120))
CHANGES = "(?s)^(PUT|POST|DELETE) (?!.*_temporary)"  # but for those of Spark's own committer
ROUTES = ["disk", "connect-disk", "s3a", "connect-s3a", "no-connector"]


def rows(spark, ids):
    return spark.range(ids[0], ids[-1] + 1, 1, 2)


@dataclass
class Output:
    """A table named "out" in the `folder` of a `filesystem`, which is `root` to the `spark` session."""

    spark: Any
    root: str
    filesystem: fs.FileSystem
    folder: str
    settings: dict = field(default_factory=dict)

    def overwrite(self, frame):
        writing.write_table(frame, Place.of(self.spark, f"{self.root}/out"), overwrite=True)

    def files(self):
        found = self.filesystem.get_file_info(fs.FileSelector(self.folder, recursive=True))
        return [each.path.removeprefix(f"{self.folder}/") for each in found if each.is_file]

    def ids(self, table):
        parts = (f"{self.folder}/{name}" for name in self.files() if name.startswith(f"{table}/part-"))
        return sorted(
            each for part in parts for each in pq.read_table(part, filesystem=self.filesystem)["id"].to_pylist()
        )

    def reset(self):
        self.filesystem.delete_dir_contents(self.folder)
        self.filesystem.create_dir(f"{self.folder}/out")
        for number, ids in enumerate((OLD[:10], OLD[10:])):
            pq.write_table(
                pa.table({"id": ids}), f"{self.folder}/out/part-{number}.parquet", filesystem=self.filesystem
            )
        self.filesystem.open_output_stream(f"{self.folder}/out/_SUCCESS").close()

    def assert_is_safe(self):
        marked = [name.removesuffix("/_SUCCESS") for name in self.files() if re.search("(out|old|new)/_SUCCESS$", name)]
        assert "out" not in marked or self.ids("out") in (OLD, NEW)
        assert any(self.ids(table) in (OLD, NEW) for table in marked)

    def assert_a_later_run_clears_up(self):
        self.overwrite(rows(self.spark, NEW))
        assert self.ids("out") == NEW and "out/_SUCCESS" in self.files()
        assert [each.base_name for each in self.filesystem.get_file_info(fs.FileSelector(self.folder))] == ["out"]


@pytest.fixture
def output(request, tmp_path):
    """On the route that the test has as a param."""
    route, fixture = request.node.callspec.params["route"], request.getfixturevalue
    if route.endswith("disk"):
        (tmp_path / "tables").mkdir()
        session = fixture("connect" if route.startswith("connect") else "spark")
        output = Output(session, f"file:{tmp_path}/tables", fs.LocalFileSystem(), f"{tmp_path}/tables")
    elif route == "no-connector":
        output = Output(fixture("spark"), "s3://bucket", fixture("aws").unseen, "bucket")
    else:
        session = fixture(route.replace("-", "_"))
        output = Output(session, "s3a://bucket", fixture("s3").unseen, "bucket", fixture("s3a_settings"))
    output.reset()
    return output


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("route", ROUTES)
def test_a_run_that_fails_while_it_computes_changes_nothing(output, route):
    before = output.files()
    with pytest.raises(Exception, match="a bad row"):
        output.overwrite(rows(output.spark, NEW).where("assert_true(id < 115, 'a bad row') IS NULL"))
    assert output.files() == before and output.ids("out") == OLD
    output.assert_a_later_run_clears_up()


@pytest.mark.slow
@pytest.mark.parametrize("route", ["s3a", "connect-s3a", "no-connector"])
def test_a_store_that_fails_from_each_request_on(output, route, s3, impatient):
    """Of the requests that only write the draft, the first and the last stand for the rest."""
    output.overwrite(rows(output.spark, NEW))
    changes = [each.target for each in s3.requests() if re.match(CHANGES, each.head)]
    swapping = next(at for at, target in enumerate(changes) if re.match(r"/bucket/(out/|.*/_success$)", target))
    named, cleared = set(), set()
    for step in itertools.chain([0], itertools.count(swapping - 1)):
        output.reset()
        s3.obey([(CHANGES, 200, "", step), (CHANGES, 503, "SlowDown", 10**6)])
        s3.requests()
        try:
            output.overwrite(rows(output.spark, NEW))
        except Exception as error:
            if copy := re.search(r"is complete in s3a?://bucket/(\S+),", str(error)):
                named.add(tuple(output.ids(copy[1])))
            else:
                assert output.ids("out") == OLD and "out/_SUCCESS" in output.files(), error
        else:
            assert output.ids("out") == NEW
        was_refused = len([each for each in s3.requests() if re.match(CHANGES, each.head)]) > step
        s3.obey([])
        output.assert_is_safe()
        folders = frozenset(re.sub("[0-9a-f]{32}|part-.*|_temporary.*", "", name) for name in output.files())
        if folders not in cleared:  # many steps leave the same kind of thing behind
            cleared.add(folders)
            output.assert_a_later_run_clears_up()
        if not was_refused:
            break
    assert named == ({tuple(NEW)} if route == "connect-s3a" else {tuple(OLD), tuple(NEW)})


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_run_that_is_killed_at_each_step(output, route, request):
    if route.startswith("connect"):
        environment = {"SPARK_REMOTE": request.getfixturevalue("connect_url")}
    else:
        gateway = output.spark.sparkContext._gateway.gateway_parameters
        environment = {"PYSPARK_GATEWAY_PORT": str(gateway.port), "PYSPARK_GATEWAY_SECRET": gateway.auth_token}
    for step in itertools.count():
        output.reset()
        arguments = [f"{output.root}/out", step, json.dumps(output.settings)]
        done = run([sys.executable, "-m", "tests.store.killed_writer", *arguments], ROOT, check=False, **environment)
        assert done.returncode in (0, -signal.SIGKILL), done.stderr[-3000:]
        output.assert_is_safe()
        output.assert_a_later_run_clears_up()
        if done.returncode == 0:
            break
    assert step >= 6


@pytest.mark.parametrize("route", ["no-connector"])
def test_a_second_failure_names_the_copy_that_the_first_left(output, route, s3, impatient):
    s3.obey([("^PUT /bucket/out/part", 503, "SlowDown", 10**6)])
    for _ in range(2):
        with pytest.raises(SparkEnetError, match="is complete in") as failure:
            output.overwrite(rows(output.spark, NEW))
    assert output.ids(re.search(r"is complete in s3://bucket/(\S+),", str(failure.value))[1]) == OLD


@pytest.mark.parametrize("route", ["no-connector"])
def test_clearing_up_deletes_nothing_but_this_outputs_drafts(output, route):
    drafts = [".out.spark-enet-drafts/a/new/part-0", ".out.spark-enet-drafts/b/new/_temporary/part-0"]
    others = ["other/part-0", ".out.mine/part-0", ".out.b.spark-enet-drafts/a/claim"]
    for name in drafts + others:
        with output.filesystem.open_output_stream(f"bucket/{name}") as file:
            file.write(b"rows")
    output.overwrite(rows(output.spark, NEW))
    assert {name for name in output.files() if not name.startswith("out/")} == set(others)
    with pytest.raises(SparkEnetError, match="top of a store"):
        writing.write_table(rows(output.spark, NEW), Place.of(output.spark, "s3://bucket"), overwrite=True)


@pytest.mark.parametrize("route", ["disk"])
def test_a_run_whose_draft_a_later_one_has_cleared_stops(output, route):
    def overtaken(draft):
        output.overwrite(rows(output.spark, NEW))
        rows(output.spark, OLD[:2]).write.parquet(draft.uri)

    with pytest.raises(SparkEnetError, match="A later run"):
        swap.replace_by_moving(Place.of(output.spark, f"{output.root}/out"), overtaken)
    assert output.ids("out") == NEW and all(name.startswith("out/") for name in output.files())


@pytest.mark.parametrize("route", ["disk"])
def test_the_draft_of_a_run_that_began_later_stays(output, route, tmp_path):
    def overlapped(draft):
        claim.parent.mkdir()
        claim.write_text("later")
        rows(output.spark, NEW).write.parquet(draft.uri)

    claim = tmp_path / "tables/.out.spark-enet-drafts/later/claim"
    swap.replace_by_moving(Place.of(output.spark, f"{output.root}/out"), overlapped)
    assert output.ids("out") == NEW and list(claim.parent.parent.iterdir()) == [claim.parent] and claim.exists()


@pytest.mark.parametrize("route", ["no-connector"])
def test_a_draft_that_is_cleared_during_the_swap_takes_no_table_with_it(output, route):
    with pytest.raises(SparkEnetError, match="it is gone") as failure:
        swap.replace_by_moving(Place.of(output.spark, f"{output.root}/out"), lambda draft: None)
    assert output.ids(re.search(r"is complete in s3://bucket/(\S+),", str(failure.value))[1]) == OLD


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("route", ["disk", "connect-disk"])
def test_a_file_that_is_put_there_during_the_run_stays(output, route, tmp_path):
    notes = tmp_path / "tables/out/notes.txt"

    def leave_notes(batches):
        notes.write_text("years of work")
        yield from batches

    with pytest.raises(SparkEnetError, match="would delete"):
        output.overwrite(rows(output.spark, NEW).mapInArrow(leave_notes, "id long"))
    assert notes.exists() and output.ids("out") == OLD


@pytest.mark.slow
@pytest.mark.parametrize("route", ["s3a", "connect-s3a"])
def test_a_record_that_spark_cannot_write_leaves_the_old_one(output, route, s3):
    s3.obey([DENIED])
    writing.write_text(record := Place.of(output.spark, "s3a://bucket/run"), '{"status": "old"}')
    s3.obey([DENIED, ("^PUT .*part-", 503, "SlowDown", 10**6)])
    with pytest.raises(SparkEnetError):
        writing.write_text(record, '{"status": "new"}')
    assert record.text() == '{"status": "old"}'
    s3.obey([DENIED])
    writing.write_text(record, '{"status": "new"}')
    assert record.text() == '{"status": "new"}'


@pytest.mark.parametrize("route", ["no-connector"])
def test_files_that_the_store_cannot_copy_by_itself(output, route, s3, monkeypatch):
    monkeypatch.setattr("spark_enet.store.arrow.LARGEST_COPY", 100)
    s3.obey([(r"(?is)^PUT \S*part-.*x-amz-copy-source", 400, "InvalidRequest", 10**6)])
    output.assert_a_later_run_clears_up()


@pytest.mark.parametrize("route", ["disk"])
def test_a_link_is_replaced_and_the_table_behind_it_stays(output, route, tmp_path):
    (tmp_path / "tables/out").rename(tmp_path / "january")
    (tmp_path / "tables/out").symlink_to("../january")
    output.assert_a_later_run_clears_up()
    assert pq.read_table(tmp_path / "january")["id"].to_pylist() == OLD and (tmp_path / "january/_SUCCESS").exists()


@pytest.mark.slow
def test_a_csv_file_that_connect_overwrites_keeps_its_order(connect, tmp_path):
    place = Place.of(connect, tmp_path / "out")
    frame = connect.range(0, 5000, 1, 1).selectExpr("-id AS id", "concat('a,\\n', id) AS `a text`")
    connect.conf.set("spark.sql.files.maxPartitionBytes", "8k")
    connect.conf.set("parquet.block.size", "4096")
    try:
        for _ in range(2):
            writing.write_csv(frame, place, overwrite=True)
    finally:
        connect.conf.unset("spark.sql.files.maxPartitionBytes")
        connect.conf.unset("parquet.block.size")
    [file] = tmp_path.glob("*/part-*.csv")
    assert pd.read_csv(file).values.tolist() == [[-each, f"a,\n{each}"] for each in range(5000)]
