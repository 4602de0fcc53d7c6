"""The parts of a URI, as Hadoop and pyarrow each take them."""

import os
import posixpath
import re

from spark_enet.store.local import SCHEME

BUCKET_STORES = ("s3", "gs", "abfs")
MOUNTS = "/"  # the folder under which Databricks mounts `Volumes` and `dbfs`
_SPELLINGS = {"s3a": "s3", "s3n": "s3", "gcs": "gs", "abfss": "abfs"}
_NAMED_SERVERS = ("file", "hdfs", "webhdfs", "swebhdfs", "viewfs", "sftp", "ftp", "adl")  # other hosts are buckets
# To Hadoop a ? is part of a name. It begins a query only before one of pyarrow's options, or a SAS token.
_QUERY = re.compile(
    r"\?(?=(region|scheme|endpoint_override|allow_\w+|tls_\w+|default_bucket_location|retry_limit_seconds|project_id"
    r"|enable_tls|credential_kind|tenant_id|client_id|client_secret|s[vpetrs]|sig|user|replication|kerb_ticket)=)"
)


def parsed(location: str) -> tuple[str, str, str]:
    """The root (a scheme and a host, or nothing), the path and the query."""
    if not (scheme := SCHEME.match(location)):
        return "", posixpath.normpath(re.sub("^/+", "/", location)), ""
    root = f"{scheme[1].lower()}:{f'//{scheme[2]}' if scheme[2] else ''}"
    path, query = location[scheme.end() :], ""
    if store_of(root) in (*BUCKET_STORES, "hdfs") and (mark := _QUERY.search(path)):
        path, query = path[: mark.start()], path[mark.end() :]
    return root, posixpath.normpath(re.sub("^/*", "/", path)), query


def store_of(root: str) -> str:
    """The scheme, in one spelling for each kind of store."""
    scheme = root.partition(":")[0]
    return _SPELLINGS.get(scheme, scheme)


def canonical(root: str) -> tuple[str, str]:
    """The same for every spelling of a root."""
    store, host = store_of(root), root.partition("//")[2]
    return store, host.rpartition("@")[2] if store == "s3" else host


def inner_path(location: str) -> str:
    """As a pyarrow filesystem takes it: with a bucket's name, but without a server's."""
    if not (scheme := SCHEME.match(location)):
        return "" if re.fullmatch(r"\w{2,}:", location) else location  # a root without a host
    store, host, path = store_of(scheme[1].lower()), scheme[2] or "", location[scheme.end() :]
    if store in _NAMED_SERVERS or re.search(r":\d+$", host):
        return path
    is_azure = store in ("abfs", "wasb", "wasbs")  # which has container@account, where others have key:secret@bucket
    return (host.partition("@")[0] if is_azure else host.rpartition("@")[2]) + path


def mount_of(path: str) -> str | None:
    """For a path under dbfs:, what goes before it to give the same file on this machine; if Databricks mounts it.

    An ordinary folder of that name lies on the same device as the folder above it.
    """
    volume = re.match("/Volumes/[^/]+", path)
    prefix = MOUNTS.rstrip("/") if volume else posixpath.join(MOUNTS, "dbfs")
    folder = prefix + (volume[0] if volume else "")
    return prefix if os.path.isdir(folder) and os.stat(folder).st_dev != os.stat(MOUNTS).st_dev else None
