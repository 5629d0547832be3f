"""A catalog is a database, so a remote one is worked on as a copy."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...definitions.errors import Cancelled, CatalogError, StorageError
from ...definitions.location import Location
from .folders import remote_state
from .transfer import check_writable, download, renamed, scratch_folder, upload

Result = TypeVar("Result")


def on_copy(url: str, job: Callable[[Path], Result], changes_it: bool) -> Result:
    """The copy replaces the catalog at the end, unless someone else has replaced that meanwhile."""
    location = Location(url)
    parent = location.parent.text
    if changes_it:
        check_writable(url)
    with scratch_folder(parent) as folder:
        copy = folder / Path(location.name).name
        state = remote_state(url)
        if state:
            download(url, copy, state)
        elif not changes_it:
            raise CatalogError(f"The catalog {url} does not exist. Build it with index first.")

        def put_back() -> None:
            if changes_it and copy.exists():
                if remote_state(url) != state:
                    raise StorageError(f"{url} was changed by another run, and is left as it is. Index again.")
                upload(copy, url)

        try:
            result = job(copy)
        except Cancelled:  # it keeps the files that were finished
            put_back()
            raise
        put_back()
        return renamed(result, folder, parent)
