"""Who makes the requests for a root. docs/deployment.md gives the rule."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any
from urllib.parse import parse_qsl, unquote

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import InputError, Unreachable, first_line
from spark_enet.runtime import handles
from spark_enet.runtime.handles import classic_context, connector_for
from spark_enet.store import machine, settings
from spark_enet.store.arrow import GCS, LOCAL, S3, ArrowStore
from spark_enet.store.base import Store
from spark_enet.store.machine import WAY_OUT
from spark_enet.store.retries import retried
from spark_enet.store.settings import Identity, RootSettings
from spark_enet.store.spark import SparkStore
from spark_enet.store.uris import inner_path, mount_of, store_of

ANY_REGION = "us-east-1"  # a store other than AWS still needs one, or its client would go looking for it
GCS_PATIENCE = timedelta(seconds=2)  # pyarrow would try one request for 15 minutes
_KEYS_IN_ENVIRONMENT = {
    "access_key": "AWS_ACCESS_KEY_ID",
    "secret_key": "AWS_SECRET_ACCESS_KEY",
    "session_token": "AWS_SESSION_TOKEN",
}


def stores_for(spark: Any, root: str, path: str, query: str = "") -> list[Store]:
    """Those that may make the requests for a `root` such as s3a://bucket. The first does.

    pyarrow is among them only if it acts as Spark would, or if the user says how it is to act: by keys in the root, or
    by options in the `query`. Where Spark cannot step in for it, any doubt raises Unreachable.
    """
    if root == "dbfs:" and (prefix := mount_of(path)) is not None:
        return [ArrowStore(LOCAL, {}, root, prefix), *([SparkStore(spark, root)] if spark else [])]
    if store_of(root) not in settings.PREFIXES:
        if spark is None:
            raise InputError(f"Reaching {root} needs Spark. Start a SparkSession first.")
        return [SparkStore(spark, root, f"pyarrow has no filesystem for {root}")]
    if query or _keys_in(root) or (connector := connector_for(spark, root)) is None:
        return [_without_connector(spark, root, query)]
    try:
        storage = _as_connector(spark, root, connector)
    except Unreachable as reason:
        return [SparkStore(spark, root, reason.cause)]
    if store_of(root) == "hdfs":  # pyarrow only reads its tables, since it cannot replace a file there in one step
        return [SparkStore(spark, root), storage]
    return [storage, SparkStore(spark, root)]


def users_own(spark: Any, root: str, storage: ArrowStore) -> ArrowStore:
    """A storage whose identity the user has chosen. It still cannot protect a file as Spark's settings may ask."""
    if store_of(root) not in settings.PREFIXES:
        return storage
    sparks = _settings(spark, root)
    asked = [name for name in sparks.values if settings.PROTECTS_FILES.search(name) and sparks.values[name] != "false"]
    for name in asked:
        if re.search(r"(?i)\bcse\b", f"{name} {sparks.values[name]}"):  # client-side encryption: it cannot read either
            raise Unreachable(sparks.unknown(name).cause, "Give the plain path, so that Spark reads it.")
    return storage.read_only(sparks.unknown(asked[0]).cause) if asked else storage


def _settings(spark: Any, root: str) -> RootSettings:
    return RootSettings(root, handles.hadoop_settings(spark, settings.PREFIXES[store_of(root)]))


def _as_connector(spark: Any, root: str, connector: str) -> ArrowStore:
    """pyarrow, with the address and the identity that Spark's connector has."""
    if classic_context(spark) is None:
        raise Unreachable(f"Spark Connect does not show all its settings for {root}", WAY_OUT)
    if connector not in settings.CONNECTORS:
        raise Unreachable(f"Spark reaches {root} by {connector}, whose settings are not known", WAY_OUT)
    sparks = _settings(spark, root)
    identity = _identity(sparks)
    opened = handles.settings_when_opened(spark, root, settings.PREFIXES[store_of(root)])
    if opened is not None and _identity(RootSettings(root, opened)) != identity:
        raise Unreachable(f"Spark has opened {root} under other settings than it has now", WAY_OUT)
    if store_of(root) == "hdfs":
        return _from_uri(root, f"user={spark.sparkContext.sparkUser()}")
    if store_of(root) == "abfs" and not identity.options:
        raise Unreachable(f"Spark's settings have no key for {root}", WAY_OUT)
    if machine.ENVIRONMENT in identity.sources:
        for name in _KEYS_IN_ENVIRONMENT.values():
            if os.environ.get(name) != handles.jvm_environment(spark, name):
                raise Unreachable(f"{name} has changed since Spark started", WAY_OUT)
    return _storage(root, identity, as_spark=True)


def _identity(sparks: RootSettings) -> Identity:
    store = store_of(sparks.root)
    if store == "s3":
        options, sources = settings.s3_identity(sparks)
        return Identity(settings.s3_address(sparks) | options, sources)
    if store == "hdfs":
        sparks.require_known()
        return Identity({})
    return settings.azure_identity(sparks) if store == "abfs" else settings.gcs_identity(sparks)


def _without_connector(spark: Any, root: str, query: str) -> ArrowStore:
    """The user's options come first, then Spark's settings, and then whatever pyarrow finds by itself."""
    if store_of(root) == "s3":
        return _s3_without_connector(spark, root, _keys_in(root) | _s3_options_in(query))
    if query or _keys_in(root):
        return users_own(spark, root, _from_uri(root, query))
    return _storage(root, Identity(_identity(_settings(spark, root)).options), as_spark=False)


def _s3_without_connector(spark: Any, root: str, given: Mapping[str, Any]) -> ArrowStore:
    sparks = _settings(spark, root)
    address = {} if "endpoint_override" in given else settings.s3_address(sparks)
    has_address = "endpoint_override" in given or "endpoint" in sparks.values
    if not has_address and (endpoint := machine.environments_endpoint()):
        address = {"endpoint_override": endpoint}
    if "access_key" in given or given.get("anonymous"):
        return users_own(spark, root, _storage(root, Identity({**address, **given}), as_spark=has_address))
    options, sources = settings.s3_identity(sparks)
    is_elsewhere = "endpoint_override" in given and given["endpoint_override"] != sparks.values.get("endpoint")
    if is_elsewhere or not (options or settings.asks_for_s3_provider(sparks)):
        options, sources = _environments_keys(spark), ()
    return _storage(root, Identity({**address, **options, **given}, sources), as_spark=has_address)


def _keys_in(root: str) -> dict[str, Any]:
    written = re.search(r"//([^:@]+):([^@]+)@", root)
    return {"access_key": unquote(written[1]), "secret_key": unquote(written[2])} if written else {}


def _s3_options_in(query: str) -> dict[str, Any]:
    flags = ("allow_", "anonymous", "force_")
    return {name: text.lower() in ("true", "1") if name.startswith(flags) else text for name, text in parse_qsl(query)}


def _environments_keys(spark: Any) -> dict[str, Any]:
    """spark-submit too sends them to the executors. A Connect client's stay where they are."""
    keys = {option: os.environ.get(name) for option, name in _KEYS_IN_ENVIRONMENT.items()}
    return keys if classic_context(spark) and keys["access_key"] and keys["secret_key"] else {}


def _storage(root: str, identity: Identity, *, as_spark: bool) -> ArrowStore:
    """If it is to go where Spark goes, no machine's own endpoint may lead it elsewhere."""
    if store_of(root) != "s3":
        plain = _from_uri(root, "")
        storage = replace(plain, options={**plain.options, **identity.options}, sources=identity.sources)
        storage.require_fit_machine()
        return storage
    bucket, endpoint = inner_path(root), identity.options.get("endpoint_override")
    options = {"allow_delayed_open": True, **identity.options}  # a small file is then written by one request
    storage = ArrowStore(S3, options, root, bucket, identity.sources, is_at_aws=as_spark and not endpoint)
    storage.require_fit_machine()
    if "region" in options:
        return storage
    if endpoint:
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or ANY_REGION
    else:
        region = retried(lambda: fs.resolve_s3_region(bucket), f"find the region of s3://{bucket}", bucket)
    return replace(storage, options={**options, "region": region})


def _from_uri(root: str, query: str) -> ArrowStore:
    scheme, _, host = root.partition(":")
    is_emulator = re.search(r":\d+$", host)
    if store_of(root) == "abfs" and "@" in host and not (settings.AZURE_HOST.fullmatch(host) or is_emulator):
        raise Unreachable(f"pyarrow knows no Azure account such as {root}", WAY_OUT)
    try:
        filesystem, inner = fs.FileSystem.from_uri(f"{scheme}:{host or '//'}/_{f'?{query}' if query else ''}")
    except (OSError, pa.ArrowException) as error:
        raise Unreachable(f"pyarrow cannot open {root}: {first_line(error)}", WAY_OUT) from None
    storage = ArrowStore.of(filesystem, root, inner.removesuffix("_").rstrip("/"))
    if storage.kind == GCS and storage.options["retry_time_limit"] is None:
        return replace(storage, options={**storage.options, "retry_time_limit": GCS_PATIENCE})
    return storage
