"""An array as the bytes of an ordinary archive, and back."""

from __future__ import annotations

import io
from dataclasses import replace
from typing import Any

import numpy as np

from ...definitions.errors import OptionError
from ...definitions.options import CompressOptions, RunOptions
from ..archive.byte_sources import MemoryBytes
from ..archive.container import Container
from ..archive.header import ArrayForm
from ..archive.reader import Archive
from ..codec.purpose import Purpose
from ..encoder.encode import encode
from ..encoder.models import sort_models
from ..encoder.plan import lossless_header
from ..parallel import Progress, no_progress
from ..raster.arrays import ArrayRaster, is_labelled
from ..raster.block import as_bands

NAME = "The data"  # in messages
Buffer = bytes | bytearray | memoryview


def encode_array(
    array: Any,
    options: CompressOptions,
    progress: Progress = no_progress,
    crs: Any = None,
    geotransform: Any = None,
    purpose: Purpose = Purpose.ARRAY,
) -> bytes:
    """The last two axes are rows and columns, and all before them count the bands. A DataArray comes back as bands."""
    if files := [name for name in ("catalog", "region_output") if getattr(options, name)]:
        raise OptionError(f"{files[0]} names a file to write, and encode writes none. Use compress.")
    values = array if hasattr(array, "dtype") or is_labelled(array) else np.asarray(array)
    raster = ArrayRaster(values, crs, geotransform, is_any_shape=True)
    models, options = sort_models(options)
    base_header = replace(lossless_header(raster.profile, models.codec.capabilities), array=_form(values, raster))
    encoding = encode(raster, models, options, io.BytesIO(), progress, base_header=base_header, purpose=purpose)
    encoding.draft.write(archive := io.BytesIO())
    return archive.getvalue()


def _form(values: Any, raster: ArrayRaster) -> ArrayForm | None:
    """None if the raster's own shape and type say it all."""
    if is_labelled(values):
        return None
    profile = raster.profile
    is_usual = tuple(values.shape) == (len(profile.bands), profile.height, profile.width)
    kind = np.dtype(values.dtype)
    form = ArrayForm(
        shape=[] if is_usual else list(values.shape),
        axes=[] if raster.axes == sorted(raster.axes) else raster.axes,
        type="" if kind == np.dtype(profile.type) else kind.str,
    )
    return None if form == ArrayForm() else form


def decode_array(data: Buffer, options: RunOptions) -> np.ndarray:
    """Masked if the archive has a mask. Nodata stays in the values."""
    container = Container(NAME, dataset=options.dataset, source=MemoryBytes(data))
    with Archive(container, options) as archive:
        profile = archive.profile
        form = archive.header.array or ArrayForm()
        block = archive.read_block(profile.window)
    values = as_bands(profile, block.planes)
    values = values.astype(form.type or values.dtype, copy=False)
    if profile.mask_planes:
        values = np.ma.MaskedArray(values, np.broadcast_to(~block.masks, values.shape).copy())
    if not form.axes:
        return values.reshape(form.shape or values.shape)
    shape = form.shape or values.shape
    return values.reshape([shape[axis] for axis in form.axes]).transpose(np.argsort(form.axes))
