"""`xarray.open_dataset("a.tfold")`. xarray loads this for every file that it opens, so it loads little itself."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from xarray import Dataset
from xarray.backends import BackendEntrypoint

from ...definitions.location import Location


class TerrafoldBackend(BackendEntrypoint):
    """The engine that xarray finds through its entry point."""

    description = "Open Terrafold archives (.tfold) lazily"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """By the name alone. Open files are not taken."""
        if not isinstance(filename_or_obj, (str, os.PathLike)):
            return False
        return Location(filename_or_obj).names_archive

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: bool = True,
        decode_coords: Any = "all",
        decode_times: Any = None,
        dataset: str | None = None,
        level: int = 0,
        threads: int | None = None,
        model: Any = None,
    ) -> Dataset:
        """`decode_coords` and `decode_times` change nothing. They are for code that also opens other formats."""
        from ...definitions.options import DecompressOptions
        from .xarray_dataset import open_dataset

        options = DecompressOptions(dataset=dataset, level=level, threads=threads, model=model)
        opened = open_dataset(os.fspath(filename_or_obj), options, mask_and_scale)
        return opened.drop_vars(drop_variables or (), errors="ignore")
