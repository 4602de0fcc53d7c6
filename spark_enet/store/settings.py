"""The few settings of Hadoop's connectors that we know, as pyarrow's options. Any other raises Unreachable.

A setting is known if it only tunes Spark's requests, or if it has exactly Hadoop's meaning here. The way to support
another is to leave it to Spark.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from spark_enet.errors import Unreachable
from spark_enet.store.machine import CONTAINER, ENVIRONMENT, INSTANCE, SOURCES, WAY_OUT, WEB_IDENTITY
from spark_enet.store.uris import inner_path, store_of

CONNECTORS = {
    "org.apache.hadoop.fs.s3a.S3AFileSystem",
    "org.apache.hadoop.fs.azurebfs.AzureBlobFileSystem",
    "org.apache.hadoop.fs.azurebfs.SecureAzureBlobFileSystem",
    "org.apache.hadoop.fs.gs.GoogleHadoopFileSystem",
    "com.google.cloud.hadoop.fs.gcs.GoogleHadoopFileSystem",
    "org.apache.hadoop.hdfs.DistributedFileSystem",
}
# How the keys begin that bear on each store. The first is its connector's own.
_CREDENTIAL_STORES = "hadoop.security.credential."
PREFIXES = {
    "s3": ("fs.s3a.", "fs.s3.", "aws.", _CREDENTIAL_STORES),
    "gs": ("fs.gs.", "google.cloud.", _CREDENTIAL_STORES),
    "abfs": ("fs.azure.", _CREDENTIAL_STORES),
    "hdfs": ("hadoop.security.authentication",),
}
# S3A does not read fs.s3.*, to which Spark copies the keys in its environment.
_ONLY_TUNES = re.compile(
    r"fs\.s3\.|impl(\.disable\.cache)?$|aws\.java\.|user\.agent\.|application\.name\.|select\.|bucket\.probe$"
    r"|connection\.(maximum|ttl|idle\.time|keepalive|[\w.]*timeout)$|threads\.|max\.total\.tasks$|executor\.capacity$"
    r"|attempts\.|(io\.)?retry\.|socket\.|http\.(max\.retry|[\w-]*timeout)$|batch\.threads$|max\.requests\.per\.batch$"
    r"|block\.size$|buffer\.dir$|(read|write)\.request\.size$|readahead|enable\.readahead$|input(stream)?\.|vectored\."
    r"|prefetch\.|experimental\.(input\.)?fadvise$|fast\.upload|outputstream\.|multipart\.|paging\.|list\.|committer\."
    r"|multiobjectdelete\.|bulk\.delete\.|directory\.marker\.|change\.detection\.|downgrade\.syncable\.|ssl\.channel\."
    r"|project\.id$|working\.dir$|system\.bucket$|(metadata|performance)\.cache\.|reported\.permissions$"
)
_PROTECTS_FILES = re.compile(r"(?i)encrypt|\b(acl|cse)\b")

PROVIDER = "aws.credentials.provider"
_KEYS = {"access_key": "access.key", "secret_key": "secret.key", "session_token": "session.token"}
_KNOWN_TO_S3 = {
    *_KEYS.values(),
    PROVIDER,
    "endpoint",
    "endpoint.region",
    "connection.ssl.enabled",
    "path.style.access",
}
_PACKAGES = re.compile(r"^(org\.apache\.hadoop\.fs\.s3a|com\.amazonaws|software\.amazon\.awssdk)\.([a-z]+\.)*")
_PROVIDERS_OF_KEYS = {
    "TemporaryAWSCredentialsProvider": ("access_key", "secret_key", "session_token"),
    "SimpleAWSCredentialsProvider": ("access_key", "secret_key"),
}
_PROVIDERS_ON_EACH_MACHINE = {
    "EnvironmentVariableCredentialsProvider": [ENVIRONMENT],
    "WebIdentityTokenCredentialsProvider": [WEB_IDENTITY],
    "WebIdentityTokenFileCredentialsProvider": [WEB_IDENTITY],
    "IAMInstanceCredentialsProvider": [CONTAINER, INSTANCE],
    "InstanceProfileCredentialsProvider": [INSTANCE],
    "DefaultAWSCredentialsProviderChain": [ENVIRONMENT, WEB_IDENTITY, CONTAINER, INSTANCE],
    "DefaultCredentialsProvider": [ENVIRONMENT, WEB_IDENTITY, CONTAINER, INSTANCE],
}
_DEFAULT_PROVIDERS = [*_PROVIDERS_OF_KEYS, "EnvironmentVariableCredentialsProvider", "IAMInstanceCredentialsProvider"]
_AWS_HOST = re.compile(r"(?<!\.vpce)\.(amazonaws\.com(\.cn)?|api\.aws)(:\d+)?$")
_REGION = r"(?!cn-)[a-z]{2}-[a-z]+-\d"  # not of China or GovCloud, whose buckets have names of their own

AZURE_HOST = re.compile(r"[^@]+@(\w+)\.(dfs|blob)\.core\.windows\.net")
_PRINCIPAL = [f"account.oauth2.client.{part}" for part in ("id", "secret", "endpoint")]
_AUTH, _TOKENS, _KEY, _SAS = "account.auth.type", "account.oauth.provider.type", "account.key", "sas.fixed.token"


class Connection(NamedTuple):
    """pyarrow's `options`. Where those have no credentials, each machine takes its own from one of the `sources`."""

    options: dict[str, Any]
    sources: tuple[str, ...] = ()


class RootSettings:
    """The settings that bear on one root, by the ends of their keys. A bucket's or an account's own come first."""

    def __init__(self, root: str, every: Mapping[str, str]) -> None:
        self.root, prefixes = root, PREFIXES[store_of(root)]
        shared, own = dict[str | None, str](), dict[str | None, str]()
        for key in (key for key in every if key.startswith(prefixes)):
            name, is_own = _name_for(root, key.removeprefix(prefixes[0]) or key)
            (own if is_own else shared)[name] = key
        self.keys = {name: key for name, key in (shared | own).items() if name and every[key].strip()}
        self.values = {name: every[key].strip() for name, key in self.keys.items()}

    @property
    def protections(self) -> list[str]:
        """The names of those that ask for an encryption or an ACL."""
        return [name for name, value in self.values.items() if _PROTECTS_FILES.search(name) and value != "false"]

    def unknown(self, name: str) -> Unreachable:
        return Unreachable(f"only Spark follows the setting {self.keys[name]} for {self.root}", WAY_OUT)

    def require_known(self, known: Collection[str] = ()) -> None:
        for name in sorted(self.values):
            if name in self.protections or not (name in known or _ONLY_TUNES.match(name)):
                raise self.unknown(name)


def _name_for(root: str, name: str) -> tuple[str | None, bool]:
    """Without the root's bucket or account, and whether it had that. It is None if it is for another."""
    if store_of(root) == "s3" and name.startswith("bucket.") and name != "bucket.probe":
        own = name.removeprefix(f"bucket.{inner_path(root)}.")
    elif store_of(root) == "abfs" and re.search(r"\.(dfs|blob)\.\w+\.\w+\.\w+$", name):
        own = name.removesuffix(f".{root.rpartition('@')[2]}")
    else:
        return name, False
    return (None if own == name else own), True


def s3_address(settings: RootSettings) -> dict[str, Any]:
    """For AWS itself there is no endpoint, and no region unless the endpoint names one."""
    values = settings.values
    host, region = values.get("endpoint", "s3.amazonaws.com").rstrip("/"), values.get("endpoint.region")
    if _AWS_HOST.search(host):
        if not (usual := re.fullmatch(rf"(?:https?://)?s3(?:[.-]({_REGION}))?\.amazonaws\.com", host)):
            raise settings.unknown("endpoint")
        if region and not re.fullmatch(_REGION, region):
            raise settings.unknown("endpoint.region")
        return {"region": usual[1]} if usual[1] else {}
    scheme = "http" if values.get("connection.ssl.enabled", "").lower() == "false" else "https"
    is_numeric = re.search(r"(^|/)[\d.]+(:\d+)?$", host)  # a bucket cannot go before such an address
    return {
        "endpoint_override": host if "://" in host else f"{scheme}://{host}",
        "force_virtual_addressing": values.get("path.style.access", "").lower() != "true" and not is_numeric,
        **({"region": region} if region else {}),
    }


def s3_identity(settings: RootSettings) -> Connection:
    """As in S3A, the first provider that has credentials gives them."""
    settings.require_known(_KNOWN_TO_S3)
    values = settings.values
    named = [_PACKAGES.sub("", name) for name in re.findall(r"[^,\s]+", values.get(PROVIDER, ""))]
    providers = named or _DEFAULT_PROVIDERS
    for position, provider in enumerate(providers):
        if provider == "AnonymousAWSCredentialsProvider":
            return Connection({"anonymous": True})
        if provider not in _PROVIDERS_OF_KEYS:
            rest = [source for each in providers[position:] for source in _PROVIDERS_ON_EACH_MACHINE.get(each, [each])]
            if (sources := list(dict.fromkeys(rest))) == [source for source in SOURCES if source in sources]:
                return Connection({}, tuple(sources))
            break  # one is not known, or pyarrow would try them in another order
        if all(_KEYS[option] in values for option in _PROVIDERS_OF_KEYS[provider]):
            return Connection({option: values[_KEYS[option]] for option in _PROVIDERS_OF_KEYS[provider]})
    raise settings.unknown(PROVIDER)


def azure_identity(settings: RootSettings) -> Connection:
    """An account's key, a fixed SAS token or a service principal, whichever the auth type names. It may have none."""
    values = settings.values
    auth = values.get(_AUTH, "SharedKey")
    if auth == "SharedKey":
        settings.require_known({_AUTH, _KEY})
        return Connection({"account_key": values[_KEY]} if _KEY in values else {})
    settings.require_known({_AUTH, _TOKENS, _KEY, _SAS, *_PRINCIPAL})
    if auth == "SAS" and _SAS in values:
        return Connection({"sas_token": f"?{values[_SAS].lstrip('?')}"})
    client, secret, endpoint = (values.get(name, "") for name in _PRINCIPAL)
    tenant = re.fullmatch(r"https://login\.microsoftonline\.com/([^/]+)/oauth2/(v2\.0/)?token", endpoint)
    by_secret = values.get(_TOKENS) == "org.apache.hadoop.fs.azurebfs.oauth2.ClientCredsTokenProvider"
    if auth == "OAuth" and by_secret and client and secret and tenant:
        return Connection({"client_id": client, "client_secret": secret, "tenant_id": tenant[1]})
    raise settings.unknown(_AUTH)


def gcs_identity(settings: RootSettings) -> Connection:
    """Only the machine's own service account."""
    defaults = {"auth.type": "COMPUTE_ENGINE", "google.cloud.auth.service.account.enable": "true"}
    settings.require_known({name for name, value in defaults.items() if settings.values.get(name) == value})
    return Connection({}, (INSTANCE,))
