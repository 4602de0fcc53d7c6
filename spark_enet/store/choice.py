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
from spark_enet.store.settings import Connection, RootSettings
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
        return [_pyarrow_alone(spark, root, query)]
    try:
        storage = _as_connector(spark, root, connector)
    except Unreachable as reason:
        return [SparkStore(spark, root, reason.cause)]
    if store_of(root) == "hdfs":  # pyarrow only reads its tables, since it cannot replace a file there in one step
        return [SparkStore(spark, root), storage]
    return [storage, SparkStore(spark, root)]


def with_users_identity(spark: Any, root: str, store: ArrowStore) -> ArrowStore:
    """The user has said who pyarrow is. It still cannot protect a file as Spark's settings may ask."""
    if store_of(root) not in settings.PREFIXES:
        return store
    hadoop = settings_for(spark, root)
    for name in hadoop.protections:
        if re.search(r"(?i)\bcse\b", f"{name} {hadoop.values[name]}"):  # client-side encryption: it cannot read either
            raise Unreachable(hadoop.unknown(name).cause, "Give the plain path, so that Spark reads it.")
    return store.read_only(hadoop.unknown(hadoop.protections[0]).cause) if hadoop.protections else store


def settings_for(spark: Any, root: str) -> RootSettings:
    return RootSettings(root, handles.hadoop_settings(spark, settings.PREFIXES[store_of(root)]))


def _as_connector(spark: Any, root: str, connector: str) -> ArrowStore:
    """pyarrow, with the address and the identity that Spark's connector has."""
    if not handles.shows_hadoop(spark):
        raise Unreachable(f"Spark Connect, or this cluster, does not show all its settings for {root}", WAY_OUT)
    if connector not in settings.CONNECTORS:
        raise Unreachable(f"Spark reaches {root} by {connector}, whose settings are not known", WAY_OUT)
    options, sources = _connection(settings_for(spark, root))
    opened = handles.settings_when_opened(spark, root, settings.PREFIXES[store_of(root)])
    if opened is not None and _connection(RootSettings(root, opened)) != (options, sources):
        raise Unreachable(f"Spark has opened {root} under other settings than it has now", WAY_OUT)
    if store_of(root) == "hdfs":
        return _from_uri(root, f"user={spark.sparkContext.sparkUser()}")
    if store_of(root) == "abfs" and not options:
        raise Unreachable(f"Spark's settings have no key for {root}", WAY_OUT)
    key = _KEYS_IN_ENVIRONMENT["access_key"]
    if machine.ENVIRONMENT in sources and os.environ.get(key) != handles.jvm_environment(spark, key):
        raise Unreachable(f"{key} has changed since Spark started", WAY_OUT)
    return _arrow_store(root, options, sources, is_at_aws="endpoint_override" not in options)


def _connection(hadoop: RootSettings) -> Connection:
    store = store_of(hadoop.root)
    if store == "s3":
        options, sources = settings.s3_identity(hadoop)
        return Connection(settings.s3_address(hadoop) | options, sources)
    if store == "hdfs":
        hadoop.require_known()
        return Connection({})
    return settings.azure_identity(hadoop) if store == "abfs" else settings.gcs_identity(hadoop)


def _pyarrow_alone(spark: Any, root: str, query: str) -> ArrowStore:
    """The user's options come first, then Spark's settings, and then whatever pyarrow finds by itself."""
    if store_of(root) == "s3":
        return _alone_on_s3(spark, root, _keys_in(root) | _s3_options_in(query))
    if query or _keys_in(root):
        return with_users_identity(spark, root, _from_uri(root, query))
    return _arrow_store(root, _connection(settings_for(spark, root)).options)


def _alone_on_s3(spark: Any, root: str, given: dict[str, Any]) -> ArrowStore:
    hadoop = settings_for(spark, root)
    if "endpoint" not in hadoop.values and (endpoint := machine.environments_endpoint()):
        given = {"endpoint_override": endpoint, **given}
    address = {} if "endpoint_override" in given else settings.s3_address(hadoop)
    address.pop("force_virtual_addressing", None)  # with no connector, nobody would think of path.style.access
    if "endpoint" in hadoop.values and "endpoint_override" not in address | given:
        machine.require_no_other_endpoint(root)
    if "access_key" in given or given.get("anonymous"):
        return with_users_identity(spark, root, _arrow_store(root, address | given))
    keys, sources = settings.s3_identity(hadoop)
    if not keys and settings.PROVIDER not in hadoop.values:
        return _arrow_store(root, address | _environments_keys(spark) | given)
    other = given.get("endpoint_override")
    has_own_keys = keys.get("access_key") not in (None, os.environ.get("AWS_ACCESS_KEY_ID"))
    if has_own_keys and other and _host(other) != _host(hadoop.values.get("endpoint", "")):
        raise Unreachable(
            f"Spark's keys for {root} may not be meant for {other}",
            "Set fs.s3a.endpoint to that, or give keys beside the endpoint.",
        )
    return _arrow_store(root, address | keys | given, sources)


def _host(endpoint: str) -> str:
    return endpoint.rpartition("://")[2].rstrip("/")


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


def _arrow_store(
    root: str, options: Mapping[str, Any], sources: tuple[str, ...] = (), *, is_at_aws: bool = False
) -> ArrowStore:
    if store_of(root) == "s3":  # by the first option, a small file is written in one request
        store = ArrowStore(S3, {"allow_delayed_open": True, **options}, root, inner_path(root), sources, is_at_aws)
    else:
        plain = _from_uri(root, "")
        store = replace(plain, options={**plain.options, **options}, sources=sources)
    store.check_this_machine()
    if store.kind != S3 or "region" in options:
        return store
    if "endpoint_override" in options:
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or ANY_REGION
    else:
        region = retried(lambda: fs.resolve_s3_region(store.prefix), f"find the region of {root}", store.prefix)
    return replace(store, options={**store.options, "region": region})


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
