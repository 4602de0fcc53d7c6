"""Who makes the requests for a root. Many of these settings name another host, so no request is made."""

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet import InputError
from spark_enet.errors import Unreachable
from spark_enet.store import machine, settings
from spark_enet.store.arrow import ArrowStore
from spark_enet.store.choice import stores_for
from spark_enet.store.direct import for_arrow
from spark_enet.store.settings import RootSettings
from spark_enet.store.spark import SparkStore
from spark_enet.store.sums_folder import SumsFolder
from tests.stores import with_settings

ELSEWHERE = "http://127.0.0.1:8"
PROVIDER, HADOOPS = "fs.s3a.aws.credentials.provider", "org.apache.hadoop.fs.s3a"
KEYS = {"fs.s3a.access.key": "hadoop", "fs.s3a.secret.key": "s"}
NO_KEYS = {"fs.s3a.access.key": None, "fs.s3a.secret.key": None, PROVIDER: None}
ROLE = {"fs.s3a.assumed.role.arn": "arn:aws:iam::123456789012:role/reader"}
ROLE[PROVIDER] = f"{HADOOPS}.auth.AssumedRoleCredentialProvider"
UNKNOWN = [
    ROLE,
    {"fs.s3a.bucket.b.accesspoint.arn": "arn:aws:s3:eu-west-1:123456789012:accesspoint/a"},
    {"fs.s3a.endpoint": "s3-fips.us-east-1.amazonaws.com"},
    {"fs.s3a.endpoint": "https://s3.us-gov-west-1.amazonaws.com"},
    {"fs.s3a.endpoint": "s3.cn-north-1.amazonaws.com.cn"},
    {"fs.s3a.endpoint.region": "us-gov-west-1", "fs.s3a.endpoint": "s3.amazonaws.com"},
    {"fs.s3a.endpoint.fips": "true"},
    {"fs.s3.cse.enabled": "true"},
    {"fs.s3a.proxy.host": "proxy.invalid"},
    {"fs.s3a.delegation.token.binding": f"{HADOOPS}.auth.delegation.SessionTokenBinding"},
    {"fs.s3a.bucket.b.security.credential.provider.path": "jceks://file/keys.jceks"},
    {"fs.s3a.a.setting.of.next.year": "true"},
    {PROVIDER: "com.example.SimpleAWSCredentialsProvider"},
    {PROVIDER: f"{HADOOPS}.auth.IAMInstanceCredentialsProvider, {HADOOPS}.SimpleAWSCredentialsProvider"},
    {PROVIDER: f"{HADOOPS}.TemporaryAWSCredentialsProvider"},  # and there is no token
]


def chosen(spark, changes, root="s3a://b", query=""):
    return stores_for(with_settings(spark, changes), root, "/t", query)[0]


@pytest.fixture
def environment_keys(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        monkeypatch.setenv(name, "from-the-environment")


@pytest.mark.parametrize("unknown", UNKNOWN, ids=lambda each: next(iter(each)))
def test_what_is_not_known_goes_to_spark_or_is_refused(spark, s3a_settings, unknown):
    name = next(iter(unknown))
    store = chosen(spark, s3a_settings | unknown)
    assert isinstance(store, SparkStore) and name in store.reason
    with pytest.raises(InputError, match=name):
        chosen(spark, KEYS | {"fs.s3a.endpoint": ELSEWHERE} | unknown)


def test_another_buckets_settings_are_no_matter(spark, s3a_settings):
    others = {key.replace("s3a.", "s3a.bucket.other."): value for key, value in ROLE.items()}
    assert isinstance(chosen(spark, s3a_settings | others), ArrowStore)


def test_a_bucket_goes_before_the_host_unless_spark_is_set_to_path_style(spark, s3a_settings):
    named = s3a_settings | {"fs.s3a.endpoint": "http://localhost:8"}
    assert not chosen(spark, named).options["force_virtual_addressing"]
    assert chosen(spark, named | {"fs.s3a.path.style.access": None}).options["force_virtual_addressing"]


def test_a_connector_that_is_not_known(spark, s3a_settings):
    store = chosen(spark, s3a_settings | {"fs.s3a.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystem"})
    assert "ViewFileSystem" in store.reason


@pytest.mark.parametrize("endpoint", [None, "s3.amazonaws.com", "s3.eu-west-1.amazonaws.com"])
def test_the_environments_endpoint_is_not_sparks(spark, s3a_settings, endpoint):
    assert "AWS_ENDPOINT_URL" in chosen(spark, s3a_settings | {"fs.s3a.endpoint": endpoint}).reason


def test_a_regions_endpoint_at_aws(spark, s3a_settings, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    store = chosen(spark, s3a_settings | {"fs.s3a.endpoint": "s3.eu-west-1.amazonaws.com"})
    assert store.options["region"] == "eu-west-1" and "endpoint_override" not in store.options


class TestAMachinesOwnRole:
    def test_it_stays_with_pyarrow(self, spark, s3a_settings, tmp_path, monkeypatch):
        (tmp_path / "config").write_text("[default]\nregion = eu-west-1\ncli_pager =\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        for provider in (None, "com.amazonaws.auth.DefaultAWSCredentialsProviderChain"):
            store = chosen(spark, s3a_settings | NO_KEYS | {PROVIDER: provider})
            assert machine.INSTANCE in store.sources and "access_key" not in store.options

    @pytest.mark.parametrize("name", ["AWS_CONFIG_FILE", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ACCESS_KEY_ID"])
    def test_unless_pyarrow_would_find_something_else_first(self, spark, s3a_settings, tmp_path, monkeypatch, name):
        (tmp_path / "file").write_text("[default]\nrole_arn = arn:aws:iam::123456789012:role/admin\n")
        monkeypatch.setenv(name, str(tmp_path / "file"))
        assert isinstance(chosen(spark, s3a_settings | NO_KEYS), SparkStore)

    def test_each_executor_looks_at_its_own_machine(self, spark, s3a_settings, monkeypatch):
        store = chosen(spark, s3a_settings | NO_KEYS)
        monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", "token")
        with pytest.raises(Unreachable, match="from a web identity"):
            _ = store.filesystem


class TestWithoutAConnector:
    def test_sparks_keys_come_before_the_environments(self, spark, environment_keys):
        assert chosen(spark, {}).options["session_token"] == "from-the-environment"
        options = chosen(spark, KEYS | {"fs.s3a.endpoint": ELSEWHERE}).options
        assert options["access_key"] == "hadoop" and "session_token" not in options

    def test_a_connect_clients_own_keys_are_not_sent(self, connect, environment_keys):
        assert "access_key" not in stores_for(connect, "s3://b", "/t")[0].options

    def test_the_endpoint_and_the_region(self, spark):
        own = {"fs.s3a.bucket.b.endpoint": "localhost:8", "fs.s3a.connection.ssl.enabled": "false"}
        found = chosen(spark, own | {"fs.s3a.endpoint.region": "here"}).options
        assert (found["endpoint_override"], found["region"]) == ("http://localhost:8", "here")

    def test_sparks_keys_go_to_no_endpoint_but_sparks(self, spark, environment_keys):
        for query in ("", f"endpoint_override={ELSEWHERE}"):  # the environment has an endpoint too
            with pytest.raises(InputError, match="may not be meant for"):
                chosen(spark, KEYS, query=query)
        same = chosen(spark, KEYS | {"fs.s3a.endpoint": ELSEWHERE}, query="endpoint_override=127.0.0.1:8&scheme=http")
        assert same.options["access_key"] == "hadoop"

    def test_a_users_own_keys_stand_in_for_an_identity_but_not_for_an_encryption(self, spark):
        root = "s3://written:a%2Fb@b"
        assert chosen(spark, KEYS | ROLE, root).options["secret_key"] == "a/b"
        with pytest.raises(InputError, match=r"Cannot write .*fs\.s3a\.encryption\.algorithm"):
            chosen(spark, {"fs.s3a.encryption.algorithm": "SSE-KMS"}, root).write("/t", b"")
        with pytest.raises(InputError, match=r"fs\.s3a\.encryption\.algorithm"):
            chosen(spark, {"fs.s3a.encryption.algorithm": "CSE-KMS"}, root)


@pytest.mark.skipif(pa.__version__ < "21", reason="an older pyarrow takes no SAS token or service principal")
class TestAzure:
    HOST = "account.dfs.core.windows.net"

    def options(self, spark, changes, host=HOST):
        named = {f"fs.azure.{name}.{self.HOST}": value for name, value in {"account.key": "a2V5", **changes}.items()}
        return chosen(spark, named, f"abfss://container@{host}").options

    def test_the_auth_type_chooses_among_the_credentials(self, spark):
        principal = {"account.auth.type": "OAuth", "account.oauth2.client.id": "i", "account.oauth2.client.secret": "s"}
        principal["account.oauth.provider.type"] = "org.apache.hadoop.fs.azurebfs.oauth2.ClientCredsTokenProvider"
        principal["account.oauth2.client.endpoint"] = "https://login.microsoftonline.com/tenant/oauth2/token"
        for changes, expected in [
            ({}, {"account_key": "a2V5"}),
            ({"account.auth.type": "SAS", "sas.fixed.token": "sv=1&sig=2"}, {"sas_token": "?sv=1&sig=2"}),
            (principal, {"tenant_id": "tenant"}),
        ]:
            found = self.options(spark, changes)
            assert found.items() >= {"account_name": "account", **expected}.items()
            assert bool(found["account_key"]) == (not changes)
        assert not self.options(spark, principal, "other.dfs.core.windows.net")["client_id"]

    @pytest.mark.parametrize("name", ["account.auth.type", "encryption.encoded.client-provided-key"])
    def test_an_accounts_own_setting_that_is_not_known(self, spark, name):
        with pytest.raises(InputError, match=f"fs.azure.{name}.{self.HOST}"):
            self.options(spark, {name: "OAuth"})

    def test_statistics_in_another_account_with_the_same_container(self):
        table = for_arrow(None, f"abfss://container@{self.HOST}/table")
        folder = SumsFolder.at(None, "abfss://container@other.dfs.core.windows.net/sums", table)
        assert folder.storage.options["account_name"] == "other"

    def test_a_host_that_is_no_account(self, spark):
        with pytest.raises(InputError, match="no Azure account"):
            self.options(spark, {}, "onelake.dfs.fabric.microsoft.com")


def test_a_key_file_for_google_is_not_ignored(spark):
    with pytest.raises(InputError, match="keyfile"):
        chosen(spark, {"google.cloud.auth.service.account.json.keyfile": "key.json"}, "gs://b")


@pytest.mark.parametrize(("authentication", "cause"), [("kerberos", "hadoop.security.authentication"), ("simple", "")])
def test_spark_writes_to_hdfs(spark, authentication, cause, monkeypatch):
    monkeypatch.setenv("ARROW_LIBHDFS_DIR", "/nonexistent")
    store = chosen(spark, {"hadoop.security.authentication": authentication}, "hdfs://127.0.0.1:9")
    assert isinstance(store, SparkStore) and cause in store.reason


@given(
    st.from_regex(r"(encryption|assumed|proxy|acl|signing|custom|delegation|requester)\.[a-z.]{1,9}", fullmatch=True)
)
def test_no_setting_of_these_families_passes_for_tuning(name):
    for prefix in ("fs.s3a.", "fs.s3a.bucket.b."):
        with pytest.raises(Unreachable):
            settings.s3_identity(RootSettings("s3a://b", KEYS | {prefix + name: "x"}))
