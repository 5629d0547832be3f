"""Finds a URL's file system, retries what may pass, and words what does not."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlsplit

from ...definitions.errors import AddOnError, OptionError, StorageError, TerrafoldError
from ...definitions.location import Location

Result = TypeVar("Result")
PAUSES = (0.2, 0.5, 1.5, 4.0)  # seconds before each further try
TIMEOUT = 20.0  # seconds of silence
PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


class Refusal(OSError):
    """An answer that will be the same next time."""


def timeout() -> float:
    """The seconds of silence after which a request fails. TERRAFOLD_TIMEOUT sets them."""
    try:
        return float(os.environ.get("TERRAFOLD_TIMEOUT", TIMEOUT))
    except ValueError:
        raise OptionError("TERRAFOLD_TIMEOUT must be a number of seconds.") from None


def _s3_options() -> dict[str, Any]:
    """fsspec's own settings go first. Those of GDAL count too, since that is what QGIS's users have set."""
    from fsspec.config import conf

    limits = {"connect_timeout": timeout(), "read_timeout": timeout(), "retries": {"total_max_attempts": 1}}
    options: dict[str, Any] = {"use_listings_cache": False, "config_kwargs": limits}
    if os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1"):
        options["anon"] = True
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    endpoint = endpoint or os.environ.get("AWS_S3_ENDPOINT")
    if endpoint:
        scheme = "http" if os.environ.get("AWS_HTTPS", "").upper() == "NO" else "https"
        options["endpoint_url"] = endpoint if urlsplit(endpoint).netloc else f"{scheme}://{endpoint}"
    own = conf.get("s3", {})
    if "endpoint_url" in own.get("client_kwargs", {}):
        options.pop("endpoint_url", None)
    return {name: value for name, value in options.items() if name not in own}


def filesystem(url: str) -> tuple[Any, str]:
    """fsspec's file system, and the path in it. That path may hold credentials."""
    location = Location(url)
    scheme = location.scheme
    given = location.with_credentials().text
    try:
        import fsspec

        if location.is_web:
            return fsspec.filesystem(scheme, client_kwargs={"trust_env": True}), given.partition("#")[0]
        if location.service != "S3":
            return fsspec.url_to_fs(given)
        if given != url:
            raise OptionError(f"{url} takes no credentials in its name. Put them in AWS's variables or profile.")
        system, path = fsspec.url_to_fs(url, **_s3_options())
        system.retries = 1  # `retried` is the only one to try again, or the waits would multiply
        return system, path
    except ImportError as error:
        package = "aiohttp" if location.is_web else PACKAGES.get(scheme, "")
        if not package:
            raise AddOnError(f"{url} needs fsspec and its package for {scheme}: {error}") from None
        raise AddOnError(
            f"{url} needs the add-on for remote files. In QGIS, choose Raster → Terrafold → Set up; elsewhere, run: "
            f'"{sys.executable}" -m pip install fsspec {package}'
        ) from None
    except ValueError as error:
        raise StorageError(f"Cannot open {url}: {error}. Check the address.") from None
    except OSError as error:  # some connect at once
        raise StorageError(f"Cannot open {url}: {_cause(error)}. Check the address and the connection.") from None


def _cause(error: BaseException) -> str:
    is_timeout = "Timeout" in type(error).__name__
    return "the server does not answer in time" if is_timeout else (str(error) or type(error).__name__).rstrip(". ")


def retried(url: str, action: Callable[[], Result], verb: str = "read") -> Result:
    """The errors of libraries are not chained, since they may show credentials."""
    for pause in (*PAUSES, None):
        try:
            return action()
        except (TerrafoldError, MemoryError):
            raise
        except FileNotFoundError:
            raise StorageError(f"Cannot {verb} {url}: it was not found (404). Check the address.") from None
        except PermissionError as error:
            raise StorageError(
                f"Cannot {verb} {url}: access is denied ({_cause(error)}). Check your credentials, or renew the link."
            ) from None
        except Exception as error:  # each file system has errors of its own
            if "Credential" in type(error).__name__:
                raise StorageError(
                    f"Cannot {verb} {url}: no credentials were found. Set them as for the storage's own tools, "
                    "or AWS_NO_SIGN_REQUEST=YES for a public bucket."
                ) from None
            if isinstance(error, (Refusal, ValueError, NotImplementedError)) or "Certificate" in type(error).__name__:
                raise StorageError(f"Cannot {verb} {url}: {_cause(error)}.") from None
            if pause is None:
                raise StorageError(
                    f"Cannot {verb} {url}, in {len(PAUSES) + 1} tries: {_cause(error)}. Check the connection."
                ) from None
        time.sleep(pause or 0)
    raise AssertionError("the last try returns or raises")


def version_of(facts: dict[str, Any]) -> str:
    """What changes whenever a file does, from fsspec's facts on it. It is the same in a listing."""
    marks = (facts.get(key) for key in ("ETag", "etag", "generation", "LastModified", "mtime", "modify", "created"))
    return str(next((mark for mark in marks if mark), "")).strip('"')


def changed(name: str) -> StorageError:
    """The error for a file that was replaced between two reads."""
    return StorageError(f"{name} changed while it was read. Open it again.")
