"""What pyarrow finds by itself on this machine: credentials where it is given none, and an endpoint."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from spark_enet.errors import Unreachable

ENVIRONMENT, PROFILE, WEB_IDENTITY, CONTAINER, INSTANCE = SOURCES = (  # in the order in which pyarrow tries them
    "the environment",
    "a profile",
    "a web identity",
    "the container's role",
    "the machine's role",
)
WAY_OUT = "Pass filesystem=, or fit spark.read.parquet(path) instead."
_AWS_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
_GIVES_CREDENTIALS = re.compile("aws_|role_|credential_|source_profile|web_identity|sso_|login_")
_GCLOUD_FILE = "~/.config/gcloud/application_default_credentials.json"


def _is_set(*names: str) -> bool:
    return any(os.environ.get(name) for name in names)


def _profile_keys() -> set[str]:
    """The names of the entries in AWS's two files, whichever profile they belong to."""
    files = (os.path.expanduser(os.environ.get(name, default)) for name, default in _AWS_FILES.items())
    texts = (Path(file).read_text(errors="replace") for file in files if os.access(file, os.R_OK))
    return {key for text in texts for key in re.findall(r"(?m)^\s*(\w+)\s*=", text)}


def environments_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def _source_for_s3() -> str:
    if _is_set("AWS_ACCESS_KEY_ID"):
        return ENVIRONMENT
    if any(map(_GIVES_CREDENTIALS.match, _profile_keys())):
        return PROFILE
    if _is_set("AWS_WEB_IDENTITY_TOKEN_FILE"):
        return WEB_IDENTITY
    if _is_set("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"):
        return CONTAINER
    return INSTANCE


def _source_for_gcs() -> str:
    if _is_set("GOOGLE_APPLICATION_CREDENTIALS"):
        return ENVIRONMENT
    return PROFILE if os.path.exists(os.path.expanduser(_GCLOUD_FILE)) else INSTANCE


def require_credentials_from(sources: Collection[str], root: str) -> None:
    """`sources` are those that Spark would take them from."""
    found = _source_for_s3() if root.startswith("s3") else _source_for_gcs()
    if found not in sources:
        raise Unreachable(f"pyarrow would take credentials for {root} from {found}, and Spark would not", WAY_OUT)


def require_no_other_endpoint(root: str) -> None:
    """For a root that is AWS's own to Spark."""
    if environments_endpoint() or "endpoint_url" in _profile_keys():
        raise Unreachable(f"AWS_ENDPOINT_URL or a profile leads pyarrow to another {root} than Spark's", WAY_OUT)
