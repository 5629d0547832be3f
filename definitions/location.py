"""The names of files and rasters, parsed once. QGIS uses them too, so this needs only the library of Python 3.9."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

_URL = re.compile(r"(?!(?:file|vrt|zip|tar|gzip):)([a-z][a-z0-9]+)://(?=[^/])")  # a drive has one letter
# pathlib joins the two slashes, and on Windows turns them round. "netcdf:/folder/a.nc:snow" looks the same.
_URL_AFTER_PATHLIB = re.compile(
    r"(https?|s?ftp|ssh|s3a?|gc?s|az|abfss?|oss|(?:web)?hdfs|smb|webdav|memory):[/\\](?=\w)"
)
_VIRTUAL_AFTER_PATHLIB = re.compile(r"^((?:/vsi\w+/+)*(?:https?|ftp|s3|gs|az|vrt|zip|tar|gzip|file)):/(?!/)")
_HDF5_AFTER_PATHLIB = re.compile(r'(HDF5:"[^"]+":)[/\\](?!/)(.*)')
_ARCHIVE_DATASET = re.compile(r'TFOLD:"(.+)":([^":]+)', re.DOTALL)
_VIRTUAL = re.compile(r"/vsi\w+[/?]|[a-z][a-z0-9+]+://")
_AROUND_FILE = re.compile(r"/vsi(?:zip|tar|gzip|7z|rar)/\{?|/vsisubfile/[\d_]+,|(?:vrt|zip|tar|gzip|file)://")
_ON_SERVER = re.compile(r"/vsi(?:curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)|\b(?:https?|ftp|s3|gs|az)://")
_DRIVER = re.compile(r"([A-Za-z]\w+):")
_SCHEMES_OF_GDAL = {"/vsicurl/": "", "/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://"}
_SERVICES = {"s3": "S3", "s3a": "S3", "gs": "Google", "gcs": "Google", "az": "Azure", "abfs": "Azure", "abfss": "Azure"}
_PACKS = {".zip": "zip", ".tar": "tar", ".tgz": "tar", ".tar.gz": "tar", ".gz": "gzip"}

_URL_IN_TEXT = re.compile(r"\b[a-z][a-z0-9+]+://?[^\s\"']*[^\s\"'.,:;)]")
_IDENTIFYING = re.compile(r"id|versionid|generation|file|filename|name|path|ref|alt|download|dl|raw", re.IGNORECASE)
_SIGNING = re.compile(  # as S3, Google Cloud, CloudFront and Azure sign a path
    r"x-amz-.*|x-goog-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id|sig|s[a-z]{1,4}",
    re.IGNORECASE,
)
_given_urls: dict[str, str] = {}  # with their credentials, by what is left without those


class Kind(Enum):
    """The forms that a name can have."""

    PATH = "path"  # of a file or a folder. Whatever exists on disk is one, however it is spelt.
    URL = "url"  # https://host/a.tif, s3://bucket/a.tif
    VIRTUAL = "virtual"  # in one of GDAL's file systems: /vsizip/a.zip/a.tif
    SUBDATASET = "subdataset"  # NETCDF:"snow.nc":depth
    DATASET = "dataset"  # one raster of an archive: TFOLD:"scene.tfold":B04


class PackMember(NamedTuple):
    """A file or a folder in a pack on disk."""

    pack: str  # "zip", "tar" or "gzip"
    file: Path
    path: str  # empty for the pack's top, or for its only member


@dataclass(frozen=True, init=False)
class Location:
    """A path, a URL, one of GDAL's names, or a dataset of an archive. Unlike a `Path`, it keeps all of them whole.

    Attributes:
        text: The name, with what pathlib did to it undone. `str` and `os.fspath` give it too.
        kind: Its form.
        url: The URL that it is, or that its archive has. Empty for anything else.
        dataset: The raster that it names in an archive. Empty for anything else.
    """

    text: str
    kind: Kind
    url: str
    dataset: str

    def __init__(self, name: str | os.PathLike[str]) -> None:
        parts = vars(name).values() if isinstance(name, Location) else _parse(os.fsdecode(name))
        vars(self).update(zip(("text", "kind", "url", "dataset"), parts))

    @classmethod
    def of_provider(cls, provider: str, source: str) -> Location | None:
        """What follows `provider`:// in the source of a QGIS layer. None if the source begins otherwise."""
        prefix = f"{provider}://"
        return cls(source[len(prefix) :]) if source.startswith(prefix) else None

    def __str__(self) -> str:
        return self.text

    def __fspath__(self) -> str:
        return self.text

    @property
    def is_path(self) -> bool:
        """Whether the operating system can open it, without GDAL or a network."""
        return self.kind is Kind.PATH

    @property
    def is_folder(self) -> bool:
        """Whether it is a folder on disk."""
        return self.is_path and os.path.isdir(self.text)

    @property
    def is_missing(self) -> bool:
        """Whether it is a path with nothing there. Of other names, that shows only when they are opened."""
        return self.is_path and not os.path.exists(self.text)

    @property
    def is_gone(self) -> bool:
        """Whether the file that should hold it is not on disk. Of what is remote, that is not known."""
        return not self.is_remote and self.file is None

    @property
    def is_remote(self) -> bool:
        """Whether a server holds it, or the file that it is a part of."""
        return bool(self.url) or (not self.is_path and bool(_ON_SERVER.search(self.text)))

    @property
    def is_in_memory(self) -> bool:
        """Whether GDAL holds it in memory, where no other process can read it."""
        return not self.is_path and "/vsimem/" in self.text

    @property
    def names_whole_file(self) -> bool:
        """Whether it is a file, on disk or under a /vsi name. Other names may stand for only a part of one."""
        return self.is_path or self.text.startswith("/vsi")

    @property
    def names_archive(self) -> bool:
        """Whether it is an archive or a dataset of one, to judge by the name alone."""
        return bool(self.dataset) or (self.name if self.url else self.text).lower().endswith(".tfold")

    @property
    def scheme(self) -> str:
        """Of its URL, such as "https". Empty if it has none."""
        return self.url.partition(":")[0]

    @property
    def is_web(self) -> bool:
        """Whether its URL is of a web server, which can be neither listed nor written."""
        return self.scheme in ("http", "https")

    @property
    def is_bucket_key(self) -> bool:
        """Whether its URL is of object storage or the like: of neither a web server nor an FTP server."""
        return self.scheme not in ("", "http", "https", "ftp")

    @property
    def service(self) -> str:
        """The object storage that its URL is of: "S3", "Google" or "Azure". Empty for anything else."""
        return _SERVICES.get(self.scheme, "")

    @property
    def driver(self) -> str:
        """What a subdataset's name has before its first colon, such as "NETCDF". Empty for other names."""
        return self.text.partition(":")[0] if self.kind is Kind.SUBDATASET else ""

    @property
    def last_field(self) -> str:
        """What a subdataset's name has after its file: mostly a variable or a table."""
        return self.text.rpartition('":' if '":' in self.text else ":")[2]

    @property
    def tiff_page(self) -> int:
        """The page that it names, from 1. A file opens as its first."""
        match = re.match(r"GTIFF_DIR:(\d+):", self.text)
        return int(match[1]) if match else 1

    def split_at_quotes(self) -> tuple[str, str]:
        """The file and the part of DRIVER:"file":part. Any other name is all file."""
        match = None if self.is_path else re.fullmatch(r'\w+:"([^"]+)":?(.*)', self.text, re.DOTALL)
        return (match[1], match[2]) if match else (self.text, "")

    @property
    def whole(self) -> Location:
        """The archive that it names a dataset of, or else itself."""
        return Location(self.text[len('TFOLD:"') : -len(f'":{self.dataset}')]) if self.dataset else self

    def with_dataset(self, dataset: str) -> Location:
        """That raster of the same archive, or the whole archive for an empty `dataset`."""
        return Location(f'TFOLD:"{self.whole}":{dataset}') if dataset else self.whole

    @property
    def name(self) -> str:
        """Of its file, without the folder, a query or a dataset."""
        if self.url:
            return unquote(urlsplit(self.url).path.rpartition("/")[2]) if self.is_web else self.url.rpartition("/")[2]
        if self.kind in (Kind.PATH, Kind.VIRTUAL):
            return Path(self.text).name
        file = self.whole.text if self.dataset else self.split_at_quotes()[0]
        return Location(file).name if file != self.text else Path(self.file or file).name

    @property
    def stem(self) -> str:
        """`name` without its suffix."""
        return os.path.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        """That of `name`, with its dot, in lower case."""
        return os.path.splitext(self.name)[1].lower()

    @property
    def parent(self) -> Location:
        """The folder that its file is in."""
        if self.url:
            address = self.url.partition("?")[0] if self.is_web else self.url
            return Location(address.rstrip("/").rpartition("/")[0])
        if self.kind is Kind.VIRTUAL:
            return Location(self.text.rstrip("/").rpartition("/")[0])
        file = self.text if self.is_path else self.file or self.split_at_quotes()[0]
        return Location(Path(file).parent)

    def child(self, name: str) -> Location:
        """What has the relative path `name` in this folder."""
        return Location(os.path.join(self.text, name) if self.is_path else f"{self.text.rstrip('/')}/{name}")

    @property
    def file(self) -> Path | None:
        """The file or folder on disk that holds it, as an absolute path. None if it is missing, remote or in memory."""
        found = self._find_file()
        return Path(os.path.abspath(found.path)) if found else None

    def _find_file(self) -> _Found | None:
        if self.is_path:
            return None if self.is_missing else _Found(0, len(self.text), self.text)
        if self.url:
            return None
        if self.kind is Kind.VIRTUAL:
            return _file_in_virtual(self.text, 0) if _AROUND_FILE.match(self.text) else None
        return _file_in_subdataset(self.text)

    def is_under(self, folder: str | os.PathLike[str]) -> bool:
        """Whether its file is named as one in `folder`, at any depth. Both are absolute, and need not exist."""
        start = os.fspath(folder).replace(os.sep, "/").rstrip("/") + "/"
        before = "^" if self.is_path or self.url else r'(?:["{:,]|/vsi\w+/)'
        return bool(re.search(before + re.escape(start), self.url or self.text.replace(os.sep, "/")))

    def absolute(self) -> Location:
        """The same, by a name that works from any folder."""
        if self.is_path:
            return Location(os.path.abspath(self.text))
        found = self._find_file()
        if found is None:
            return self
        return Location(self.text[: found.start] + os.path.abspath(found.path) + self.text[found.end :])

    def resolved(self) -> Location:
        """Like `absolute`, but the links in a path are followed."""
        return Location(os.path.realpath(self.text)) if self.is_path else self.absolute()

    def seen_from(self, folder: str) -> Location:
        """The same, if its file is named relative to `folder`, as the sources of a VRT are."""
        if self.kind in (Kind.URL, Kind.VIRTUAL):
            return self
        if not _DRIVER.match(self.text):
            return Location(os.path.join(folder, self.text))
        for start, end in _fields(self.text):
            path = os.path.join(folder, self.text[start:end])
            if self.text[start:end].strip("/") and Location(path).file:
                return Location(self.text[:start] + path + self.text[end:])
        return self

    @property
    def for_gdal(self) -> str:
        """The text to open it by. A path stays as it was given, so that messages show it so."""
        return self.text if self.is_path else self.absolute().text

    @property
    def hidden_from_gdal(self) -> str:
        """A text that parses to the same. It marks a URL, which GDAL would download whole to find out what it is."""
        return f"TFOLD:{self.text}" if self.kind is Kind.URL else self.text

    @property
    def pack(self) -> str:
        """The kind of pack that its suffix is of: "zip", "tar" or "gzip". Empty for anything else."""
        return next((pack for suffix, pack in _PACKS.items() if self.text.lower().endswith(suffix)), "")

    def member(self, path: str) -> Location:
        """GDAL's name for a file in this pack. That of a gzip file has no `path`."""
        return Location(f"/vsi{self.pack}/{os.path.abspath(self.text)}" + (f"/{path}" if path else ""))

    def zip_member(self, path: str) -> Location:
        """Like `member`, for a zip of any suffix."""
        return Location(f"/vsizip/{{{os.path.abspath(self.text)}}}/{path}")

    def as_member(self) -> PackMember | None:
        """The inverse of `member`. None unless it leads into a pack on disk, and through no other."""
        found = self._find_file()
        prefix = re.fullmatch(r"/vsi(zip|tar|gzip)/\{?", self.text[: found.start]) if found else None
        if not found or not prefix:
            return None
        path = self.text[found.end :].removeprefix("}").replace("\\", "/").strip("/")
        return PackMember(prefix[1], Path(os.path.abspath(found.path)), path)

    def without_credentials(self) -> Location:
        """The same, as it may be shown and stored. `with_credentials` undoes this, within this process."""
        public = _public_url(self.url)
        if public == self.url:
            return self
        _given_urls[public] = self.url
        return Location(public).with_dataset(self.dataset)

    def with_credentials(self) -> Location:
        """For what `without_credentials` gave, or for a file in such a folder. Anything else stays as it is."""
        if self.url in _given_urls:
            return Location(_given_urls[self.url]).with_dataset(self.dataset)
        if self.url and not self.is_web:
            for public, given in list(_given_urls.items()):
                if self.is_under(public):
                    return Location(given.rstrip("/") + self.url[len(public.rstrip("/")) :]).with_dataset(self.dataset)
        return self


def without_credentials(value: Any) -> Any:
    """An argument as it may be shown and stored. Only a URL changes, and becomes text."""
    if isinstance(value, (str, os.PathLike)) and (location := Location(value)).url:
        return location.without_credentials().text
    return value


def scrubbed(message: str) -> str:
    """What another library says, without the credentials of any URL in it."""
    return _URL_IN_TEXT.sub(lambda match: _public_url(match[0]), message)


def _parse(name: str) -> tuple[str, Kind, str, str]:
    """The attributes of a `Location`, in their order."""
    mended = _mended(name)
    if not (_VIRTUAL.match(mended) or _DRIVER.match(mended)) or os.path.exists(name):
        return name, Kind.PATH, "", ""
    if match := _ARCHIVE_DATASET.fullmatch(name):
        archive = Location(match[1])
        return f'TFOLD:"{archive}":{match[2]}', Kind.DATASET, archive.url, match[2]
    if url := _url_of(mended.removeprefix("TFOLD:")):
        return url, Kind.URL, url, ""
    return mended, Kind.VIRTUAL if _VIRTUAL.match(mended) else Kind.SUBDATASET, "", ""


def _mended(name: str) -> str:
    """Undoes what pathlib does to one of GDAL's names: it joins doubled slashes, and on Windows turns them round."""
    if name.startswith("\\vsi"):
        name = name.replace("\\", "/")
    if match := _HDF5_AFTER_PATHLIB.fullmatch(name):
        return match[1] + "//" + match[2].replace("\\", "/")
    return _VIRTUAL_AFTER_PATHLIB.sub(r"\1://", name)


def _url_of(name: str) -> str:
    """Empty if `name` is none. GDAL cannot read an archive, so its name for a remote one counts as the URL."""
    for prefix, scheme in _SCHEMES_OF_GDAL.items():
        if name.startswith(prefix) and name.partition("?")[0].lower().endswith(".tfold"):
            name = scheme + name[len(prefix) :]
    match = _URL.match(name) or _URL_AFTER_PATHLIB.match(name)
    if not match:
        return ""
    rest = name[match.end() :]
    return f"{match[1]}://" + (rest.replace("\\", "/") if match[0].endswith("\\") else rest)


def _public_url(url: str) -> str:
    """Without a user, a password, or any part of the query that may be secret."""
    if not url.startswith(("abfs", "wasb")):  # these have a container's name in that place
        url = re.sub(r"^([a-z0-9+]+://?)[^/]*@", r"\1", url)
    if not url.startswith(("http:", "https:")) or "?" not in url:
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


class _Found(NamedTuple):
    """Where in a name the file on disk is named, and its path."""

    start: int
    end: int
    path: str


def _fields(name: str) -> Iterator[tuple[int, int]]:
    """Where the file may be in a subdataset's name: in quotes, or else between colons, the longest first."""
    if quoted := re.search(r'"([^"]+)"', name):
        yield quoted.span(1)
        return
    colons = [match.start() for match in re.finditer(r":|\Z", name)]
    spans = [(left + 1, right) for left in colons for right in colons if right > left + 1]
    yield from sorted(spans, key=lambda span: span[0] - span[1])


def _file_in_virtual(name: str, start: int) -> _Found | None:
    """The file that is named from `start` on, after any prefixes, and before the path of any member."""
    if inner := _AROUND_FILE.match(name, start):
        return _file_in_virtual(name, inner.end())
    if name.startswith(("vsizip/", "vsitar/", "vsigzip/"), start):  # GDAL lets two prefixes share a slash
        return _file_in_virtual(name, start - 1)
    if _VIRTUAL.match(name, start):
        return None
    ends = [match.start() for match in re.finditer(r"[/\\}?!]|$", name) if match.start() > start]
    for root in ("", "/"):  # the second, for /vsizip//folder after pathlib
        for end in ends:
            if os.path.isfile(root + name[start:end]):
                return _Found(start, end, root + name[start:end])
    return None


def _file_in_subdataset(name: str) -> _Found | None:
    spans = list(_fields(name))
    for exists in (os.path.isfile, os.path.isdir):  # a Zarr store is a folder
        for start, end in spans:
            if exists(name[start:end]) and name[start:end].strip("/"):
                return _Found(start, end, name[start:end])
            if _AROUND_FILE.match(name, start) and (found := _file_in_virtual(name[:end], start)):
                return found
    return None
