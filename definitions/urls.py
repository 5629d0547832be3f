"""URLs of remote files. Credentials are taken off at the door, so that no message, catalog or project can get them."""

from __future__ import annotations

import hashlib
import os
import re
from typing import Any
from urllib.parse import unquote, urlsplit

from ..preamble import dataset_name, split_dataset

_URL = re.compile(r"(?!(?:file|vrt|zip|tar|gzip):)([a-z][a-z0-9]+)://(?=[^/])")  # a drive has one letter
# pathlib joins the two slashes, and on Windows turns them round. "netcdf:/folder/a.nc:snow" looks the same.
_THROUGH_PATHLIB = re.compile(r"(https?|s?ftp|ssh|s3a?|gc?s|az|abfss?|oss|(?:web)?hdfs|smb|webdav|memory):[/\\](?=\w)")
_ANY_URL = re.compile(r"\b[a-z][a-z0-9+]+://?[^\s\"']*[^\s\"'.,:;)]")
_GDAL_PREFIXES = {"/vsicurl/": "", "/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://"}
_IDENTIFYING = re.compile(r"id|versionid|generation|file|filename|name|path|ref|alt|download|dl|raw", re.IGNORECASE)
_SIGNING = re.compile(  # as S3, Google Cloud, CloudFront and Azure sign a path
    r"x-amz-.*|x-goog-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id|sig|s[a-z]{1,4}",
    re.IGNORECASE,
)
_with_credentials: dict[str, str] = {}


def as_url(path: Any) -> str:
    """The URL that `path` is, or that names its dataset. Empty for anything else."""
    name = split_dataset(os.fspath(path))[0] if isinstance(path, (str, os.PathLike)) else ""
    for prefix, scheme in _GDAL_PREFIXES.items():
        if name.startswith(prefix) and name.partition("?")[0].lower().endswith(".tfold"):
            name = scheme + name[len(prefix) :]
    if not (match := _URL.match(name) or _THROUGH_PATHLIB.match(name)) or os.path.exists(name):
        return ""
    rest = name[match.end() :]
    return f"{match[1]}://" + (rest.replace("\\", "/") if match[0].endswith("\\") else rest)


def is_web(url: str) -> bool:
    return url.startswith(("http:", "https:"))


def file_name(url: str) -> str:
    """The last part of its path."""
    return unquote(urlsplit(url).path.rpartition("/")[2]) if is_web(url) else url.rpartition("/")[2]


def public_url(url: str) -> str:
    """Without a user, a password, or any part of the query that may be secret."""
    if not url.startswith(("abfs", "wasb")):  # these have a container's name in that place
        url = re.sub(r"^([a-z0-9+]+://?)[^/]*@", r"\1", url)
    if not is_web(url) or "?" not in url:
        return url
    address, _, query = url.partition("?")
    query, _, fragment = query.partition("#")
    items = [(item.partition("=")[0], item) for item in query.split("&") if item]
    kept = [item for key, item in items if _IDENTIFYING.fullmatch(key)]
    is_signed = any(re.fullmatch(r"(.*-)?signature|sig", key, re.IGNORECASE) for key, _ in items)
    unknown = [item for key, item in items if item not in kept and not (is_signed and _SIGNING.fullmatch(key))]
    if unknown:  # they may be all that tells two files apart
        fragment = hashlib.sha256("&".join(unknown).encode()).hexdigest()[:8]
    return address + (f"?{'&'.join(kept)}" if kept else "") + (f"#{fragment}" if fragment else "")


def without_credentials(path: Any) -> Any:
    """`path` as it may be shown and stored. `with_credentials` gives the URL back, within this process."""
    if not (url := as_url(path)):
        return path
    if (public := public_url(url)) != url:
        _with_credentials[public] = url
    return dataset_name(public, split_dataset(os.fspath(path))[1])


def with_credentials(url: str) -> str:
    """For a URL that `without_credentials` gave, or for a file in such a folder."""
    if url in _with_credentials:
        return _with_credentials[url]
    for public, whole in list(_with_credentials.items()):
        if not is_web(public) and url.startswith(public.rstrip("/") + "/"):
            return whole.rstrip("/") + url[len(public.rstrip("/")) :]
    return url


def scrubbed(text: str) -> str:
    """For what other libraries say."""
    return _ANY_URL.sub(lambda match: public_url(match[0]), text)
