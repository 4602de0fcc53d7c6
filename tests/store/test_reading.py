"""Fits of tables on S3: how many requests they make, and what becomes of them when the store refuses."""

import pickle
import socketserver
import ssl
import threading
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

from jobs.bench.store import SECRET_KEY
from spark_enet import DeltaSource, InputError, LinearRegression, LocalModel, ParquetSource, SubsampledElasticNet
from spark_enet.sources.base import Summed
from spark_enet.sources.columns.roles import Roles
from spark_enet.sources.parquet import footers, read_ahead, reader, row_groups
from spark_enet.sources.parquet.reader import count_rows
from spark_enet.store.arrow import S3, ArrowStore
from spark_enet.store.stamps import stamps_of
from tests.incremental.days import assert_fits, counts, day, refit
from tests.processes import run
from tests.stores import DENIED, on_files, ranges_read, stored_table, upload
from tests.support import assert_close, columns, estimate, names, reference, regression

X, Y = regression(12_000, 20)
PARAMS = {"featuresCols": names(X), "regParam": 0.05, "elasticNetParam": 0.5}
ROLES = Roles(tuple(names(X)), False, "label")
EXPECTED = reference(X, Y, 0.05, 0.5)
SELF_SIGNED = "req -x509 -newkey rsa:2048 -nodes -subj /CN=store"
TASKS = r"(?is)^GET \S+\.parquet .*range: bytes=4-.*aws-sdk-cpp"  # only a task asks for a file's first column


def fitted(source, **params):
    model = LinearRegression(**PARAMS | params).fit(source)
    assert_close(estimate(model), EXPECTED, 1e-8)
    return model.summary


def rows_read(source):
    bound = source.bind(ROLES).reader
    return np.vstack([block.x for block in bound.rows_of(range(len(bound.splits)))])


@pytest.fixture
def table(s3, tmp_path):
    return stored_table(s3, tmp_path, columns(X, Y), [600] * 20)


class TestRequests:
    def test_a_small_file_takes_one_for_its_footer_one_to_open_it_and_one_for_its_rows(self, session, s3, table):
        fitted(ParquetSource(session, table.removeprefix("s3://"), filesystem=s3.filesystem))
        requests = s3.requests()
        assert set(Counter(each.target for each in on_files(requests)).values()) == {3}
        assert len(requests) <= 3 * 20 + 12

    def test_a_footer_is_read_once_however_many_scans_there_are(self, spark, aws, table):
        model = SubsampledElasticNet(**PARAMS, loss="huber", pilotSize=500, sketchSize=1000, refinePasses=2)
        assert model.fit(ParquetSource(spark, table)).summary.numScans > 1
        of_footers = [target for target, start, _ in ranges_read(aws.requests()) if start != 4]
        assert len(of_footers) == len(set(of_footers)) == 20

    def test_a_files_small_row_groups_share_one(self, aws, tmp_path):
        table = stored_table(aws, tmp_path, columns(X, Y), row_group_size=1000)
        assert np.array_equal(rows_read(ParquetSource(None, table)), X) and len(ranges_read(aws.requests())) == 2

    def test_a_large_unused_column_is_not_fetched(self, aws, tmp_path):
        notes = [np.random.default_rng(row).bytes(200) for row in range(len(Y))]
        named = columns(X, Y)
        table = stored_table(aws, tmp_path, {"x0": named.pop("x0"), "notes": notes, **named}, use_dictionary=False)
        assert np.array_equal(rows_read(ParquetSource(None, table)), X)
        assert sum(stop - start for _, start, stop in ranges_read(aws.requests())) < 1.1 * (X.nbytes + Y.nbytes)

    def test_a_huge_row_group_goes_through_temporary_files(self, aws, tmp_path, monkeypatch):
        table = stored_table(aws, tmp_path, columns(X, Y), use_dictionary=False, compression="none")
        monkeypatch.setattr(read_ahead, "HELD_BYTES", 500_000)
        monkeypatch.setattr(read_ahead, "LONGEST_REQUEST", 300_000)
        monkeypatch.setattr(reader, "WHOLE_GROUP_BYTES", 1000)
        monkeypatch.setattr(row_groups, "READ_BUFFER_BYTES", 200_000)
        assert np.array_equal(rows_read(ParquetSource(None, table)), X)
        assert len(ranges_read(aws.requests())) == 1 + 7  # three columns of 96,000 bytes to a request

    def test_tasks_fetch_the_footers_beyond_those_that_are_sent(self, aws, table, monkeypatch):
        monkeypatch.setattr(footers, "KEPT_BYTES", 10_000)
        source = ParquetSource(None, table)
        assert 0 < sum(each.piece.footer is not None for each in source.bind(ROLES).footers) < 20
        assert np.array_equal(rows_read(source), X)

    @pytest.mark.parametrize("plan", ["whole", "split"])
    def test_a_dataframe_is_read_by_hadoops_settings(self, s3a, s3, table, plan):
        frame = s3a.read.parquet(table.replace("s3:", "s3a:"))
        frame = frame if plan == "whole" else frame.randomSplit([0.8, 0.2], 1)[0]
        s3.requests()
        ours = LinearRegression(**PARAMS).fit(frame)
        assert ours.summary.reader == "direct" and len(s3.requests()) <= 3 * 20 + 2
        assert_close(estimate(ours), estimate(LinearRegression(**PARAMS, directRead=False).fit(frame)), 1e-9)

    def test_a_delta_table_behind_an_endpoint_with_no_region(self, spark, aws, tmp_path):
        """The environment has only the endpoint and the keys."""
        pytest.importorskip("deltalake").write_deltalake(tmp_path / "delta", pa.table(columns(X, Y)))
        source = DeltaSource(spark, upload(aws, tmp_path / "delta"))
        assert source.log.options["aws_region"] == source.log.storage.options["region"] == "us-east-1"
        assert fitted(source).reader == "direct" and SECRET_KEY not in repr(source.log)

    @pytest.mark.parametrize("partitioned", [False, True])
    def test_a_refit_asks_nothing_of_the_files_that_it_reuses(self, spark, aws, partitioned):
        def add(number):
            name = f"day={number}/part" if partitioned else number
            pq.write_table(day(number, 1500), f"bucket/table/{name}.parquet", filesystem=aws.unseen)

        for number in range(30):
            add(number)
        refit(ParquetSource(spark, "s3://bucket/table"), "s3://bucket/sums")
        add(30)
        source = ParquetSource(spark, "s3://bucket/table")
        aws.requests()
        model = refit(source, "s3://bucket/sums")
        requests = aws.requests()
        assert counts(model) == (1, 30) and len({each.target for each in on_files(requests)}) == 1
        assert len([each for each in requests if "_spark_enet_" not in each.target]) <= 16
        assert_fits(model, [day(number, 1500) for number in range(31)])

    def test_a_listing_and_a_look_at_one_file_give_one_stamp(self, s3, table):
        """MinIO and Ceph list times to the millisecond, and give whole seconds for one file."""
        storage, path = ArrowStore.of(s3.filesystem), "bucket/table/part-00000.parquet"
        own = storage.info(path)
        listed = fs.FileInfo(path, fs.FileType.File, size=own.size, mtime_ns=own.mtime_ns + 987_000_000)
        assert stamps_of(storage, [path], [listed]) == stamps_of(storage, [path])


class TestRefusals:
    @pytest.mark.sweep(quick=1)
    @pytest.mark.parametrize("pattern", ["list-type", "part-00007.parquet", TASKS])
    def test_a_passing_error_is_retried_for_that_request(self, s3a, s3, table, pattern):
        frame = s3a.read.parquet(table.replace("s3:", "s3a:"))
        s3.obey([(pattern, 503, "SlowDown", 5)])
        s3.requests()
        assert fitted(frame).reader == "direct"
        assert 5 <= len(s3.requests()) - (3 * 20 + 2) <= 6  # a footer's second try opens the file

    def test_a_lasting_error_names_the_path_the_reason_and_the_way_out(self, spark, aws, table, impatient):
        aws.obey([("part-00007", 503, "SlowDown", 100)])
        with pytest.raises(
            InputError, match=r"s3://bucket/table/part-00007.parquet: .*(SLOW_DOWN|503).* 10 times.*later"
        ):
            fitted(ParquetSource(spark, table))
        aws.obey([(TASKS, 403, "AccessDenied", 100)])
        with pytest.raises(InputError, match=r"s3://bucket/table/part-00000.parquet: .*ACCESS_DENIED.*credentials"):
            fitted(ParquetSource(spark, table))

    def test_a_certificate_that_is_not_trusted_is_tried_once(self, tmp_path):
        certificate, tries = tmp_path / "certificate.pem", []
        run(["openssl", *SELF_SIGNED.split(), "-keyout", certificate, "-out", certificate], tmp_path)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate)

        class Handshake(socketserver.BaseRequestHandler):
            def handle(self):
                tries.append(self.client_address)
                with suppress(OSError):
                    context.wrap_socket(self.request, server_side=True).close()

        with socketserver.TCPServer(("127.0.0.1", 0), Handshake) as server:
            threading.Thread(target=server.serve_forever, args=[0.01]).start()
            try:
                with pytest.raises(InputError, match="signed its certificate"):
                    LocalModel.load(f"s3://a:b@bucket/m?endpoint_override=https://127.0.0.1:{server.server_address[1]}")
            finally:
                server.shutdown()
        assert len(tries) == 1

    def test_a_name_is_not_taken_for_the_stores_reason(self, aws):
        aws.obey([DENIED])
        with pytest.raises(InputError, match="ACCESS_DENIED"):
            ParquetSource(None, "s3://bucket/timeout/NO_SUCH_KEY")
        assert max(Counter(each.target for each in aws.requests()).values()) == 1

    @pytest.mark.sweep(quick=1)
    @pytest.mark.parametrize("refusal", [DENIED, (TASKS, 403, "AccessDenied", 100)], ids=["driver", "tasks"])
    def test_what_pyarrow_may_not_read_goes_through_spark(self, s3a, s3, table, refusal):
        s3.obey([refusal])
        for source in (ParquetSource(s3a, table), s3a.read.parquet(table.replace("s3:", "s3a:"))):
            summary = fitted(source)
            assert summary.reader == "spark" and "bucket/table" in summary.readerReason
            assert "ACCESS_DENIED" in summary.readerReason and summary.r2 > 0.5

    def test_a_filter_and_trimming_mean_the_same_through_spark(self, s3a, s3, tmp_path):
        shop = np.resize([" a", "a ", "b", "", None, "c", "d"], len(Y))
        table = stored_table(s3, tmp_path, columns(X, Y, shop=shop, k=np.arange(len(Y)) % 5))
        filter = [[("k", "!=", 1), ("shop", "not in", ["d"])], [("k", "in", [1]), ("x0", ">", 0.5)]]
        estimator = LinearRegression(featuresCols=["x0", "shop"], categoricalCols=["shop"], handleInvalid="skip")
        with pytest.warns(UserWarning, match="skipped"):
            direct = estimator.fit(ParquetSource(s3a, table, filter=filter, trim=True))
            s3.obey([DENIED])
            slower = estimator.fit(ParquetSource(s3a, table, filter=filter, trim=True))
        assert (direct.summary.reader, slower.summary.reader) == ("direct", "spark")
        assert direct.featureNames == slower.featureNames and direct.summary.numSkipped == slower.summary.numSkipped
        assert_close(estimate(slower), estimate(direct), 1e-8)
        with pytest.raises(InputError, match=r"ACCESS_DENIED.*tuples"):
            ParquetSource(s3a, table, filter=pc.field("k") > 1)
        with pytest.raises(InputError, match="There is no file or folder"):
            ParquetSource(s3a, f"{table}2")

    def test_a_busy_store_does_not_hide_a_delta_log(self, aws, table, impatient):
        aws.obey([("_delta_log", 503, "SlowDown", 100)])
        with pytest.raises(InputError, match=r"SLOW_DOWN|503"):
            ParquetSource(None, table)

    @pytest.mark.parametrize("change", ["written again", "deleted"])
    def test_a_file_that_changes_after_its_footer_was_read(self, spark, aws, table, change):
        bound, path = ParquetSource(spark, table).bind(ROLES), "bucket/table/part-00003.parquet"
        if change == "deleted":
            aws.unseen.delete_file(path)
        else:
            pq.write_table(pa.table(columns(X[:700], Y[:700])), path, filesystem=aws.unseen)
        with pytest.raises(InputError, match=f"s3://{path} was {change} during the fit"):
            bound.scan(Summed(count_rows), "count")

    def test_a_file_that_is_no_parquet(self, aws, table):
        with aws.unseen.open_output_stream("bucket/table/part-00009.parquet") as file:
            file.write(b"half a file")
        with pytest.raises(InputError, match=r"s3://bucket/table/part-00009.parquet is not a readable Parquet file"):
            ParquetSource(None, table).bind(ROLES)


class TestAnotherPyarrow:
    def test_a_task_gets_options_and_no_object_of_pyarrows(self, s3):
        storage = ArrowStore.of(fs.SubTreeFileSystem("bucket", s3.filesystem))
        assert b"pyarrow" not in pickle.dumps(storage)
        pickle.loads(pickle.dumps(storage)).write("note", b"text")
        assert storage.read("note") == b"text"

    def test_an_unknown_option_is_dropped_only_if_it_is_unset(self, s3):
        options = ArrowStore.of(s3.filesystem).options
        assert ArrowStore(S3, {**options, "from_the_future": ""}).listing("bucket") == []
        with pytest.raises(InputError, match=r"from_the_future.*same pyarrow"):
            ArrowStore(S3, {**options, "from_the_future": "set"}).listing("bucket")
