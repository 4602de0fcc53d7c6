"""Our requests carry the identity that those of Spark's own connector carry, or we make none."""

import logging
import re
from contextlib import suppress

import pyarrow as pa
import pytest

from jobs.bench.store import SECRET_KEY
from spark_enet import DeltaSource, InputError, LinearRegression, ParquetSource
from tests.stores import by_pyarrow, keys_in, stored_table, upload, with_settings
from tests.support import assert_close, columns, estimate, names, reference, regression

X, Y = regression(500, 3)
ESTIMATOR = LinearRegression(featuresCols=names(X), regParam=0.05, elasticNetParam=0.5)
TABLE = "s3a://bucket/table"
PROVIDER, OWN = "aws.credentials.provider", "bucket.bucket"
SIMPLE, TEMPORARY, ANONYMOUS = (
    f"org.apache.hadoop.fs.s3a.{kind}AWSCredentialsProvider" for kind in ("Simple", "Temporary", "Anonymous")
)
# Hadoop 3.3's default, spelt out: that of a newer Hadoop names a class that this connector lacks.
DEFAULTS = f"{TEMPORARY}, {SIMPLE}, com.amazonaws.auth.EnvironmentVariableCredentialsProvider, "
DEFAULTS += "org.apache.hadoop.fs.s3a.auth.IAMInstanceCredentialsProvider"
BUCKETS_KEYS = {f"{OWN}.access.key": "the-buckets", f"{OWN}.secret.key": "its-secret"}
TOKEN = {"session.token": "sparks-token"}
KNOWN = {
    "plain keys": {},
    "the default providers": {PROVIDER: DEFAULTS},
    "the default providers and a token": {PROVIDER: DEFAULTS, **TOKEN},
    "a token that the provider ignores": TOKEN,
    "temporary keys": {PROVIDER: TEMPORARY, **TOKEN},
    "providers in another order": {PROVIDER: f"{SIMPLE},\n {TEMPORARY}", **TOKEN},
    "a bucket's own keys": BUCKETS_KEYS,
    "its own keys and provider": {PROVIDER: TEMPORARY, **TOKEN, **BUCKETS_KEYS, f"{OWN}.{PROVIDER}": SIMPLE},
    "its own keys and the others' token": {PROVIDER: DEFAULTS, **TOKEN, **BUCKETS_KEYS},
    "its own empty token": {PROVIDER: DEFAULTS, **TOKEN, f"{OWN}.session.token": ""},
    "another bucket's keys": {"bucket.other.access.key": "other", "bucket.other.secret.key": "other"},
    "tuning": {"connection.maximum": "20", "threads.max": "8", "fast.upload.buffer": "array"},
}
UNKNOWN = {
    "encryption": {"server-side-encryption-algorithm": "AES256"},
    "a bucket's own encryption": {f"{OWN}.server-side-encryption-algorithm": "AES256"},
    "an ACL": {"acl.default": "BucketOwnerFullControl"},
    "another signature": {"signing-algorithm": "S3SignerType"},
}


def identities(requests):
    """Each is a host, the id of a key, and a token."""
    patterns = ("^host: (.*)", "^authorization: (?:AWS4.* Credential=|AWS )([^/:]*)", "^x-amz-security-token: (.*)")
    found = ([re.search(f"(?im){each}", request.head) for each in patterns] for request in requests)
    return {tuple(match and match[1].strip() for match in matches) for matches in found}


def protections(requests):
    """The headers for encryption and access, of each request that stores a file."""
    writes = (each for each in requests if each.method == "PUT" and "part-" in each.target)
    return {frozenset(re.findall(r"(?im)^x-amz-(?:server-side|acl).*", each.head)) for each in writes}


@pytest.fixture(autouse=True)
def table(s3, tmp_path, monkeypatch):
    """Python's environment has another identity, and a token that no other store must see."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        monkeypatch.setenv(name, "from-the-environment")
    stored_table(s3, tmp_path, columns(X, Y))


@pytest.fixture
def session_with(spark, s3a_settings):
    return lambda changes: with_settings(spark, s3a_settings | {f"fs.s3a.{k}": v for k, v in changes.items()})


def assert_acts_as_spark(session, s3, cause=None):
    """With a `cause`, pyarrow must make no request."""
    frame = session.read.parquet(TABLE)
    frame.write.parquet("s3a://bucket/copy")
    sparks = s3.requests()
    for source in (frame, ParquetSource(session, TABLE)):
        model = ESTIMATOR.fit(source)
        assert_close(estimate(model), reference(X, Y, 0.05, 0.5), 1e-8)
        assert model.summary.reader == ("spark" if cause else "direct")
        assert not cause or cause in model.summary.readerReason
    model.write().session(session).save("s3a://bucket/model")
    assert type(model).read().session(session).load("s3a://bucket/model").intercept == model.intercept
    ours = s3.requests()
    assert len(identities(sparks)) == 1 and identities(ours) == identities(sparks)
    assert protections(ours) == protections(sparks) and bool(by_pyarrow(ours)) == (not cause)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", KNOWN)
def test_known_settings(session_with, s3, name):
    assert_acts_as_spark(session_with(KNOWN[name]), s3)


@pytest.mark.slow
@pytest.mark.parametrize("name", UNKNOWN)
def test_other_settings(session_with, s3, name):
    assert_acts_as_spark(session_with(UNKNOWN[name]), s3, next(iter(UNKNOWN[name])))


@pytest.mark.slow
def test_keys_and_an_encryption_in_a_credential_store(spark, session_with, s3, tmp_path):
    hadoop, key = spark._jvm.org.apache.hadoop, "hadoop.security.credential.provider.path"
    configuration = hadoop.conf.Configuration()
    configuration.set(key, path := f"localjceks://file{tmp_path}/keys.jceks")
    [store] = hadoop.security.alias.CredentialProviderFactory.getProviders(configuration)
    for name, value in {"access.key": "from-jceks", "server-side-encryption-algorithm": "AES256"}.items():
        store.createCredentialEntry(
            f"fs.s3a.{name}", spark._jvm.java.nio.CharBuffer.allocate(len(value)).put(value).array()
        )
    store.flush()
    session = session_with({})
    session.conf.set(key, path)
    assert_acts_as_spark(session, s3, key)


def test_a_buckets_own_endpoint_is_sent_no_key(session_with, s3):
    """The store may refuse us both."""
    changes = {"endpoint": "http://127.0.0.1:9", f"{OWN}.endpoint": s3.endpoint, f"{OWN}.{PROVIDER}": ANONYMOUS}
    session = session_with(changes | TOKEN)
    with suppress(InputError):
        ESTIMATOR.fit(ParquetSource(session, TABLE))
    requests = s3.requests()
    assert by_pyarrow(requests) and identities(requests) == {(f"127.0.0.1:{s3.port}", None, None)}


@pytest.mark.slow
def test_spark_keeps_the_settings_under_which_it_opened_a_bucket(spark, session_with, s3):
    session = session_with({"impl.disable.cache": "false"})
    frame = session.read.parquet(TABLE)
    try:
        assert ESTIMATOR.fit(frame).summary.reader == "direct"
        session.conf.set("fs.s3a.access.key", "a-later-key")
        assert_acts_as_spark(session, s3, "under other settings")
    finally:
        path = spark._jvm.org.apache.hadoop.fs.Path(TABLE)
        path.getFileSystem(session._jsparkSession.sessionState().newHadoopConf()).close()


@pytest.mark.slow
def test_a_connect_server_with_a_connector_makes_every_request(connect_s3a, s3):
    assert_acts_as_spark(connect_s3a, s3, "Spark Connect")


def test_the_settings_that_we_read_show_no_key_in_py4js_log(s3a, caplog):
    with caplog.at_level(logging.DEBUG, "py4j"):
        ParquetSource(s3a, TABLE)
    assert "fs.s3a.secret.key" in caplog.text and SECRET_KEY not in caplog.text


def test_no_statistics_are_stored_without_sparks_encryption(session_with, s3, tmp_path):
    source = ParquetSource(session_with(UNKNOWN["encryption"]), tmp_path / "bucket/table")
    model = ESTIMATOR.copy().setStatisticsPath("s3a://bucket/sums").fit(source)
    assert "server-side-encryption-algorithm" in " ".join(model.summary.notes) and keys_in(s3, "sums") == []


class TestDelta:
    @pytest.fixture(autouse=True)
    def delta(self, s3, tmp_path):
        pytest.importorskip("deltalake").write_deltalake(tmp_path / "delta", pa.table(columns(X, Y)))
        upload(s3, tmp_path / "delta")

    @pytest.mark.parametrize("name", ["plain keys", "temporary keys"])
    def test_the_log_is_read_as_spark_would(self, session_with, s3, name):
        session = session_with(KNOWN[name])
        session.read.parquet(TABLE)
        sparks = identities(s3.requests())
        assert ESTIMATOR.fit(DeltaSource(session, "s3a://bucket/delta")).summary.reader == "direct"
        assert identities(s3.requests()) == sparks

    def test_own_keys_are_sent_without_the_environments_token(self, spark, s3):
        options = {"aws_access_key_id": "own", "aws_secret_access_key": "own", "aws_endpoint_url": s3.endpoint}
        ESTIMATOR.fit(DeltaSource(spark, "s3://bucket/delta", storage_options=options))
        assert identities(s3.requests()) == {(f"127.0.0.1:{s3.port}", "own", None)}

    def test_what_only_spark_may_read_needs_its_delta_connector(self, session_with, s3):
        with pytest.raises(InputError, match=r"acl\.default.*Nor can Spark read it"):
            DeltaSource(session_with(UNKNOWN["an ACL"]), "s3a://bucket/delta")
        assert not by_pyarrow(s3.requests())

    def test_an_option_that_the_tasks_cannot_follow(self, spark, s3):
        with pytest.raises(InputError, match="role_arn in storage_options"):
            DeltaSource(spark, "s3://bucket/delta", storage_options={"endpoint": s3.endpoint, "role_arn": "reader"})
        assert not s3.requests()
