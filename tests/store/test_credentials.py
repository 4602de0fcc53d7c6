"""No message, log or saved path shows a credential."""

import logging

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_enet.errors import InputError, keep_secret, logger, redacted, without_credentials
from spark_enet.store.paths import Place


@pytest.mark.parametrize(
    "text",
    [
        "s3://AKIA:hush/hush@bucket/t",
        "abfss://c@a.dfs.core.windows.net/t?sv=2024&sig=hush%3D&sp=r",
        "https://b.s3.amazonaws.com/t?X-Amz-Credential=hush&X-Amz-Signature=hush",
        "sc://host:443/;token=hush;x-cluster=1",
        "--conf spark.hadoop.fs.s3a.secret.key=hush --label y",
        "fs.azure.encryption.encoded.client-provided-key=hush",
        "--conf=spark.hadoop.fs.azure.account.key.a.dfs.core.windows.net=hush",
    ],
)
def test_no_message_or_log_shows_a_credential_that_is_spelt_out(text, caplog):
    with caplog.at_level(logging.INFO):
        logger.info("Reading %s", text)
    assert "***" in caplog.text and "hush" not in caplog.text + str(InputError(f"Cannot read {text}"))


def test_no_repr_shows_the_keys_in_a_uri():
    place = Place.of(None, "s3://AKIA:hush@bucket/t")
    assert "hush" not in f"{place!r} {place.stores!r}"


def test_a_secret_that_the_store_quotes_is_hidden():
    keep_secret({"session_token": "a-token-of-ours", "region": "a-long-region"})
    assert redacted("Bad token a-token-of-ours in a-long-region") == "Bad token *** in a-long-region"


@given(st.lists(st.sampled_from(["token=1", "a@b", "secret", "8020", "x y", "password=", "sig=3"]), max_size=5))
def test_a_path_without_credentials_is_saved_as_it_is(steps):
    for root in ("", "s3://bucket", "hdfs://namenode:8020", "abfss://container@account.dfs.core.windows.net"):
        assert without_credentials(path := "/".join([root, *steps])) == path
