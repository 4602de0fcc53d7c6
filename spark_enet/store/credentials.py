"""From the root of a URI to pyarrow's filesystem for it: at Spark's endpoint, and with Spark's credentials if need be.

docs/deployment.md gives the order in which credentials are looked for.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any
from urllib.parse import parse_qsl, unquote

import pyarrow as pa
from pyarrow import fs

from spark_enet.errors import Unreachable, first_line
from spark_enet.runtime.handles import Settings, classic_context, hadoop_settings
from spark_enet.store.retries import retried
from spark_enet.store.storage import AZURE, GCS, S3, Storage
from spark_enet.store.uris import BUCKET_STORES, inner_path, store_of

WAY_OUT = "Pass filesystem=, or fit spark.read.parquet(path) instead."
ANY_REGION = "us-east-1"  # a store other than AWS still needs one, or its client would go looking for it
GCS_PATIENCE = timedelta(seconds=2)  # pyarrow would try one request for 15 minutes
_KEYS_IN_HADOOP = {"access_key": "access.key", "secret_key": "secret.key", "session_token": "session.token"}
_KEYS_IN_ENVIRONMENT = {
    "access_key": "AWS_ACCESS_KEY_ID",
    "secret_key": "AWS_SECRET_ACCESS_KEY",
    "session_token": "AWS_SESSION_TOKEN",
}
# With any of these set, a file that pyarrow wrote would not be encrypted or owned as Spark's are.
_S3A_WRITING = ("encryption.algorithm", "server-side-encryption-algorithm", "acl.default")
_OTHER_WRITING = {
    "s3": ("fs.s3.serverSideEncryption.kms.keyId", "fs.s3.cse.enabled", "fs.s3.canned.acl"),
    "gs": ("fs.gs.encryption.key",),
    "abfs": ("fs.azure.encryption.encoded.client-provided-key",),
}
_OTHER_ENDPOINTS = {"gs": "fs.gs.storage.root.url", "abfs": "fs.azure.abfs.endpoint"}


def storage_for(spark: Any, root: str, query: str = "") -> Storage:
    """For a `root` such as s3a://bucket. The `query` has options in pyarrow's own spelling, which come first."""
    store, setting = store_of(root), hadoop_settings(spark)
    if store == "s3":
        options = _s3_options(root, dict(parse_qsl(query)), setting, sends_environment=bool(classic_context(spark)))
        return Storage(S3, options, root, inner_path(root))
    endpoint = setting(_OTHER_ENDPOINTS[store]) if store in _OTHER_ENDPOINTS and not query else None
    if endpoint and not endpoint.startswith("https://storage.googleapis.com"):
        raise Unreachable(f"Spark reads {root} from {endpoint}, which pyarrow knows nothing of", WAY_OUT)
    if store not in (*BUCKET_STORES, "hdfs"):
        raise Unreachable(f"pyarrow has no filesystem for {root}", WAY_OUT)
    scheme, _, host = root.partition(":")
    try:
        filesystem, inner = fs.FileSystem.from_uri(f"{scheme}:{host or '//'}/_{f'?{query}' if query else ''}")
    except (OSError, pa.ArrowException) as error:
        raise Unreachable(f"pyarrow cannot open {root}: {first_line(error)}", WAY_OUT) from None
    storage = Storage.of(filesystem, root, inner.removesuffix("_").rstrip("/"))
    if storage.kind == GCS and storage.options["retry_time_limit"] is None:
        return replace(storage, options={**storage.options, "retry_time_limit": GCS_PATIENCE})
    if storage.kind == AZURE and not query and (credentials := _azure_credentials(host, setting)):
        return replace(storage, options={**storage.options, **credentials})
    return storage


def is_left_to_spark(spark: Any, root: str) -> bool:
    """Whether pyarrow might find another store than Spark does under this root, or write to it in another way."""
    store, setting = store_of(root), hadoop_settings(spark)
    if any(setting(key) not in (None, "false") for key in _OTHER_WRITING[store]):
        return True
    return store == "s3" and (any(map(_s3a(root, setting), _S3A_WRITING)) or has_own_s3_endpoint(spark, root))


def has_own_s3_endpoint(spark: Any, root: str) -> bool:
    """Whether the environment gives pyarrow an endpoint, and Hadoop's settings give none."""
    return bool(_environments_endpoint()) and not _s3a(root, hadoop_settings(spark))("endpoint")


def _environments_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def _s3a(root: str, setting: Settings) -> Settings:
    """S3A's settings, by the ends of their keys. A bucket's own come first."""
    return lambda name: setting(f"fs.s3a.bucket.{inner_path(root)}.{name}") or setting(f"fs.s3a.{name}")


def _s3_options(root: str, given: Mapping[str, str], setting: Settings, *, sends_environment: bool) -> dict[str, Any]:
    bucket, s3a = inner_path(root), _s3a(root, setting)
    sparks = None if "endpoint_override" in given else _custom_endpoint(s3a)
    options: dict[str, Any] = {
        "endpoint_override": sparks or _environments_endpoint(),
        "allow_delayed_open": True,  # a small file is then written by one request
    }
    if "access_key" not in given:
        hadoop_first = bool(sparks or setting(f"fs.s3a.bucket.{bucket}.access.key"))
        options |= _s3_credentials(root, s3a, hadoop_first=hadoop_first, sends_environment=sends_environment)
    for name, value in given.items():
        options[name] = value.lower() in ("true", "1") if name.startswith(("allow_", "anonymous")) else value
    if "region" not in options:
        options["region"] = _s3_region(bucket, options["endpoint_override"], s3a("endpoint.region") if sparks else None)
    return options


def _s3_region(bucket: str, endpoint: str | None, known: str | None = None) -> str:
    """Only AWS itself is asked for a bucket's region."""
    if endpoint:
        return known or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or ANY_REGION
    return known or retried(lambda: fs.resolve_s3_region(bucket), f"find the region of s3://{bucket}", bucket)


def _custom_endpoint(s3a: Settings) -> str | None:
    endpoint = s3a("endpoint")
    if not endpoint or re.search(r"(?<!\.vpce)\.amazonaws\.com(\.cn)?/?$", endpoint):
        return None
    scheme = "http" if s3a("connection.ssl.enabled") == "false" else "https"
    return endpoint.rstrip("/") if "://" in endpoint else f"{scheme}://{endpoint}"


def _s3_credentials(root: str, s3a: Settings, *, hadoop_first: bool, sends_environment: bool) -> dict[str, Any]:
    """With none, each machine's pyarrow looks for its own.

    spark-submit itself sends the environment's keys to the executors. A Connect client's stay where they are.
    """
    if written := re.search(r"//([^:@]+):([^@]+)@", root):
        return {"access_key": unquote(written[1]), "secret_key": unquote(written[2])}
    hadoops = {name: s3a(key) for name, key in _KEYS_IN_HADOOP.items()}
    environments = {name: os.environ.get(key) for name, key in _KEYS_IN_ENVIRONMENT.items()}
    provider = s3a("aws.credentials.provider") or ""
    in_hadoop = hadoops["access_key"] and hadoops["secret_key"]
    if environments["access_key"] and environments["secret_key"] and not (hadoop_first and in_hadoop):
        return environments if sends_environment else {}
    if in_hadoop:
        return hadoops
    if provider.endswith("AssumedRoleCredentialProvider") and (role := s3a("assumed.role.arn")):
        return {"role_arn": role}
    return {"anonymous": True} if provider.endswith(".AnonymousAWSCredentialsProvider") and "," not in provider else {}


def _azure_credentials(host: str, setting: Settings) -> dict[str, str]:
    """An account's key, a fixed SAS token or a service principal, as the ABFS connector takes them."""

    def abfs(name: str) -> str | None:
        return setting(f"fs.azure.{name}.{host.rpartition('@')[2]}") or setting(f"fs.azure.{name}")

    client, secret = abfs("account.oauth2.client.id"), abfs("account.oauth2.client.secret")
    tenant = re.search(r"//[^/]+/([^/]+)/oauth2", abfs("account.oauth2.client.endpoint") or "")
    if client and secret and tenant:
        return {"client_id": client, "client_secret": secret, "tenant_id": tenant[1]}
    if token := abfs("sas.fixed.token"):
        return {"sas_token": f"?{token.lstrip('?')}"}
    return {"account_key": key} if (key := abfs("account.key")) else {}
