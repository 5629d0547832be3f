"""Small sources in uncompressed formats, Erdas, netCDF, HDF5 and Zarr."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numcodecs
import numpy as np
import rasterio
import rasterio.shutil
import zarr


def _cube(bands: int = 2, height: int = 70, width: int = 81) -> np.ndarray:
    steps = np.random.default_rng(0).integers(-3, 4, (bands, height, width))
    return steps.cumsum(1).cumsum(2).astype("int16")


def _converted(path: Path, driver: str, image: np.ndarray, **options: Any) -> Path:
    bands, height, width = image.shape
    across, down = 1 / (width - 1), 1 / (height - 1)
    transform = rasterio.Affine(across, 0, 10 - across / 2, 0, -down, 46 + down / 2)
    profile = {"width": width, "height": height, "count": bands, "dtype": image.dtype, "transform": transform}
    with rasterio.open("", "w+", driver="MEM", crs="EPSG:4326", **profile) as dataset:
        dataset.write(image)
        rasterio.shutil.copy(dataset, path, driver=driver, **options)
    return path


def _raw(folder: Path) -> list[Path]:
    erdas = _converted(folder / "blocks.img", "HFA", _cube())
    with rasterio.open(erdas, "r+") as dataset:
        dataset.build_overviews([2])
    return [
        erdas,
        _converted(folder / "runs.img", "HFA", _cube() // 32, compressed="yes"),
        _converted(folder / "lines.bil", "ENVI", _cube(), interleave="bil"),
        _converted(folder / "blocks.ntf", "NITF", _cube(), blocksize=32),
        _converted(folder / "padded.bmp", "BMP", _cube(3).astype("uint8")),
        _converted(folder / "columns.dt0", "DTED", _cube(1, 121, 121)),
    ]


def _netcdf(path: Path, form: Any, **options: Any) -> Path:
    cube = _cube()
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, side in zip(("time", "y", "x"), (None, *cube.shape[1:])):
            file.createDimension(name, side)
        file.createVariable("time", "i2", ("time",))[:] = [1, 2]
        rain = file.createVariable("rain", "f4", ("time", "y", "x"), fill_value=-999, **options)
        rain[:] = np.where(cube > 40, np.nan, cube)
        file.createVariable("height", "i2", ("y", "x"))[:] = cube[0]
    return path


def _hdf5(path: Path, version: str, user_block: int) -> Path:
    with h5py.File(path, "w", libver=(version, "v110"), userblock_size=user_block) as file:
        options = {"chunks": (1, 32, 64), "compression": "gzip", "shuffle": True, "fletcher32": True}
        file.create_dataset("group/cube", data=_cube(), **options)
        file["plain"] = _cube()[0].astype(">f4")
        file["link"] = h5py.SoftLink("/group")
    return path


def _zarr(path: Path, version: Any, **options: Any) -> Path:
    root = zarr.open_group(path, mode="w", zarr_format=version)
    root.create_array("cube", data=_cube(), chunks=(2, 64, 81), **options)
    return path


def seeds(folder: Path) -> list[Path]:
    """Writes them into `folder`. The Zarr stores are folders."""
    return [
        *_raw(folder),
        _netcdf(folder / "classic.nc", "NETCDF3_CLASSIC"),
        _netcdf(folder / "cdf5.nc", "NETCDF3_64BIT_DATA"),
        _netcdf(folder / "deflated.nc", "NETCDF4", zlib=True),
        _hdf5(folder / "old.h5", "earliest", 0),
        _hdf5(folder / "new.h5", "v110", 512),
        _zarr(folder / "blosc.zarr", 2, compressors=numcodecs.Blosc(), order="F"),
        _zarr(folder / "zstd.zarr", 3),
    ]
