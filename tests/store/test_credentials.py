"""Where credentials come from, and that they go nowhere else."""

import logging

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet.errors import InputError, keep_secret, logger, redacted, without_credentials
from spark_enet.store.credentials import storage_for

ENDPOINT = "http://127.0.0.1:9"
HADOOPS = {"fs.s3a.access.key": "hadoop", "fs.s3a.secret.key": "s"}
BUCKETS = {"fs.s3a.bucket.b.access.key": "bucket's", "fs.s3a.bucket.b.secret.key": "s"}


def options(spark, settings, root="s3a://b", query=""):
    session = spark.newSession()
    for key, value in settings.items():
        session.conf.set(key, value)
    return storage_for(session, root, query).options


@pytest.mark.parametrize(
    ("settings", "has_environment", "expected"),
    [
        ({}, False, None),
        ({}, True, "key-in-environ"),
        (HADOOPS, False, "hadoop"),
        (HADOOPS, True, "key-in-environ"),
        (HADOOPS | {"fs.s3a.endpoint": ENDPOINT}, True, "hadoop"),
        (HADOOPS | BUCKETS, True, "bucket's"),
    ],
)
def test_whose_keys_are_taken(spark, monkeypatch, settings, has_environment, expected):
    if has_environment:
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key-in-environ")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s")
    assert options(spark, settings).get("access_key") == expected
    assert options(spark, settings, "s3://written:a%2Fb@b")["secret_key"] == "a/b"


def test_a_connect_clients_own_keys_are_not_sent(connect, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key-in-environ")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s")
    assert "access_key" not in storage_for(connect, "s3://b").options


def test_hadoops_endpoint_and_region(spark):
    settings = {"fs.s3a.bucket.b.endpoint": "127.0.0.1:8", "fs.s3a.connection.ssl.enabled": "false"}
    found = options(spark, settings | {"fs.s3a.endpoint.region": "here"})
    assert (found["endpoint_override"], found["region"]) == ("http://127.0.0.1:8", "here")
    found = options(spark, settings, query="endpoint_override=127.0.0.1:7&scheme=http")
    assert (found["endpoint_override"], found["region"]) == ("127.0.0.1:7", "us-east-1")


@pytest.mark.skipif(pa.__version__ < "21", reason="an older pyarrow takes no SAS token or service principal")
def test_the_abfs_connectors_credentials(spark):
    """Nothing is asked of the account."""
    host = "account.dfs.core.windows.net"
    principal = {"client.id": "id", "client.secret": "s", "client.endpoint": "https://login/tenant/oauth2/token"}
    for settings, expected in [
        ({f"fs.azure.account.key.{host}": "a2V5"}, {"account_key": "a2V5"}),
        ({"fs.azure.sas.fixed.token": "sv=1&sig=2"}, {"sas_token": "?sv=1&sig=2"}),
        ({f"fs.azure.account.oauth2.{k}.{host}": v for k, v in principal.items()}, {"tenant_id": "tenant"}),
    ]:
        found = options(spark, settings, f"abfss://container@{host}")
        assert found.items() >= {"account_name": "account", **expected}.items()


@pytest.mark.parametrize(
    "text",
    [
        "s3://AKIA:hush/hush@bucket/t",
        "abfss://c@a.dfs.core.windows.net/t?sv=2024&sig=hush%3D&sp=r",
        "https://b.s3.amazonaws.com/t?X-Amz-Credential=hush&X-Amz-Signature=hush",
        "sc://host:443/;token=hush;x-cluster=1",
        "--conf spark.hadoop.fs.s3a.secret.key=hush --label y",
        "--conf=spark.hadoop.fs.azure.account.key.a.dfs.core.windows.net=hush",
    ],
)
def test_no_message_or_log_shows_a_credential_that_is_spelt_out(text, caplog):
    with caplog.at_level(logging.INFO):
        logger.info("Reading %s", text)
    assert "***" in caplog.text and "hush" not in caplog.text + str(InputError(f"Cannot read {text}"))


def test_a_secret_that_the_store_quotes_is_hidden():
    keep_secret({"session_token": "a-token-of-ours", "region": "a-long-region"})
    assert redacted("Bad token a-token-of-ours in a-long-region") == "Bad token *** in a-long-region"


@given(st.lists(st.sampled_from(["token=1", "a@b", "secret", "8020", "x y", "password=", "sig=3"]), max_size=5))
def test_a_path_without_credentials_is_saved_as_it_is(steps):
    for root in ("", "s3://bucket", "hdfs://namenode:8020", "abfss://container@account.dfs.core.windows.net"):
        assert without_credentials(path := "/".join([root, *steps])) == path
