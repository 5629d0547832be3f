"""Read a catalog's files again, with another model or other patches."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from ...definitions.errors import Cancelled, CatalogError
from ...definitions.options import IndexOptions
from ...definitions.options import Path as PathLike
from ..parallel import Progress
from ..search.catalog import open_catalog
from ..search.scanning import IndexInput
from ..search.settings import settings_for
from .index import Indexer
from .index_result import IndexResult


def _refusal(catalog: Path, causes: list[str]) -> CatalogError:
    others = f" So do {len(causes) - 1} other file(s)." if causes[1:] else ""
    return CatalogError(
        f"{catalog} is unchanged, since one of its files fails: {causes[0]}{others} "
        "To forget files that are gone, index their folder first."
    )


def reindex(catalog_path: PathLike, options: IndexOptions, progress: Progress) -> IndexResult:
    """One transaction, so the catalog keeps its other layers, and is whole if this is cancelled or killed."""
    with open_catalog(Path(catalog_path).resolve()) as catalog:
        entries = catalog.entries().values()
        bands = None if options.bands is None else list(options.bands)
        if gone := [entry.location for entry in entries if entry.location.is_missing]:
            raise _refusal(catalog.path, [f"{path} has been moved or deleted." for path in gone])
        try:
            with catalog.rebuilding(*settings_for(options, catalog.settings)):
                indexer = Indexer(catalog, options, [], progress)
                indexer.read([IndexInput(entry.location, bands or entry.bands) for entry in entries])
                if indexer.failed:
                    raise _refusal(catalog.path, [failure.cause for failure in indexer.failed])
        except (Cancelled, KeyboardInterrupt):
            raise Cancelled("Cancelled. The catalog is as it was.") from None
        return replace(indexer.result(), catalog=os.fspath(catalog_path))
