"""Examines the installation. Every package is imported only where its failure is caught and reported."""

from __future__ import annotations

import os
import platform
import shutil
import sys
import tempfile
from importlib import import_module, metadata
from pathlib import Path

from ... import __version__
from ...installation.graphics import cuda_build, nvidia_cards
from ...installation.systems import load_remedy, this_python, why_no_core, why_no_torch
from ..addon import how_to_install
from ..fallback import first_line
from ..parallel import thread_count
from ..resources import BUNDLED_HASHES, MODELS, cache_folder, content_hash
from .doctor_result import DoctorResult, Fault

CORE_PACKAGES = (
    "numpy", "numba", "scipy", "rasterio", "pyogrio", "shapely", "matplotlib", "safetensors", "defusedxml", "loky",
    "platformdirs", "psutil", "threadpoolctl", "tqdm", "h5py", "imagecodecs",
)  # fmt: skip
REMOTE_PACKAGES = {"fsspec": "URLs", "aiohttp": "https:// addresses", "s3fs": "s3:// addresses"}
NOTABLE_DRIVERS = ("GTiff", "JP2OpenJPEG", "netCDF", "HDF5", "HDF4", "GRIB", "ENVI", "ECW", "MrSID", "KEA", "JPEGXL")
LEAST_FREE = 200_000_000  # bytes
REINSTALL_TORCH = "Choose Repair in Raster → Terrafold → Set up, which picks the build for the card"


class _Examination:
    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self.loaded: set[str] = set()

    def _version(self, package: str) -> str:
        try:
            import_module(package)
            self.loaded.add(package)
            return metadata.version(package)
        except Exception as error:  # a broken binary may raise anything
            is_absent = isinstance(error, ModuleNotFoundError) and error.name == package
            state = "is not installed" if is_absent else f"does not load: {first_line(error)}"
            if package not in ("torch", *REMOTE_PACKAGES) or not is_absent:
                self.faults.append(Fault(f"{package} {state}.", load_remedy(str(error))))
            return state

    def system(self) -> dict[str, str]:
        if problem := why_no_core(this_python()):
            self.faults.append(Fault(problem, "Set up with another Python."))
        return {
            "Terrafold": __version__,
            "Python": f"{platform.python_version()} ({this_python().machine})",
            "System": platform.platform(),
            "Cores": str(thread_count(None, 1)),
        }

    def packages(self) -> dict[str, str]:
        versions = {package: self._version(package) for package in (*CORE_PACKAGES, "torch")}
        if "torch" in self.loaded:
            versions["pytorch_msssim"] = self._version("pytorch_msssim")
        elif versions["torch"] == "is not installed":
            remedy = why_no_torch(this_python()) or how_to_install()
            versions["torch"] = f"not installed, so no search, classifying, training or enhancing. {remedy}"
        for package, places in REMOTE_PACKAGES.items():
            versions[package] = self._version(package)
            if versions[package] == "is not installed":
                versions[package] = (
                    f"not installed, so no archives at {places}. In QGIS, choose Repair in Raster → Terrafold → "
                    f'Set up; elsewhere, run: "{sys.executable}" -m pip install {package}'
                )
        for name, wanted in BUNDLED_HASHES.items():
            path = MODELS / f"{name}.safetensors"
            if not path.is_file() or content_hash(path.read_bytes()) != wanted:
                self.faults.append(Fault(f"The bundled model {path} is missing or damaged.", "Reinstall Terrafold."))
        return versions

    def devices(self) -> dict[str, str]:
        cards = nvidia_cards()
        facts = {
            f"NVIDIA card {number}": f"{card.name}, compute capability {card.capability}, driver {card.driver}"
            for number, card in enumerate(cards)
        }
        if "torch" not in self.loaded:
            return {**facts, "auto": "cpu"}
        from ..nn.device import device_fault, reported_gpus, torch_device

        try:
            import_module("torch").zeros(1).numpy()
        except RuntimeError as error:
            self.faults.append(Fault(f"PyTorch and NumPy do not suit each other: {error}.", load_remedy("")))
        for name in reported_gpus():
            fault = device_fault(name)
            facts[name] = f"fails a trial: {fault}" if fault else "passes a trial"
            if fault:
                remedy = f"{REINSTALL_TORCH}, or update its driver." if name == "cuda" else "Update macOS."
                self.faults.append(Fault(f"The GPU ({name}) {facts[name]}. Jobs run on the CPU.", remedy))
        if "cuda" not in facts and cuda_build(cards, this_python().machine):
            facts["cuda"] = f"not used by this PyTorch. {REINSTALL_TORCH}."
        return {**facts, "auto": str(torch_device("auto"))}

    def drivers(self) -> dict[str, str]:
        if "rasterio" not in self.loaded:
            return {}
        import rasterio

        with rasterio.Env() as environment:
            known = environment.drivers()
            try:
                rasterio.crs.CRS.from_epsg(32633).to_wkt()
            except rasterio.errors.CRSError as error:
                remedy = "Unset PROJ_LIB and PROJ_DATA, which point to the database of another program."
                self.faults.append(Fault(f"PROJ cannot look up a CRS: {first_line(error)}.", remedy))
        absent = ", ".join(name for name in NOTABLE_DRIVERS if name not in known)
        return {
            "GDAL": f"{rasterio.__gdal_version__}, with {len(known)} drivers",
            "PROJ": str(rasterio.__proj_version__),
            "Reads": ", ".join(name for name in NOTABLE_DRIVERS if name in known),
            "Leaves to QGIS's GDAL": absent or "nothing",
        }

    def _writable(self, folder: Path, variable: str) -> str:
        remedy = f"Free some space there, or set {variable} to another folder."
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            self.faults.append(Fault(f"Cannot write in {folder}: {error.strerror}.", remedy))
            return str(folder)
        if (free := shutil.disk_usage(folder).free) < LEAST_FREE:
            self.faults.append(Fault(f"The disk of {folder} is nearly full.", remedy))
        return f"{folder} ({free / 1e9:.1f} GB free)"

    def paths(self) -> dict[str, str]:
        facts = {"Python": sys.executable, "Terrafold": str(MODELS.parents[1])}
        facts["Temporary files"] = self._writable(Path(tempfile.gettempdir()), "TEMP" if os.name == "nt" else "TMPDIR")
        if "platformdirs" in self.loaded:
            facts["Compiled kernels"] = self._writable(cache_folder(), "NUMBA_CACHE_DIR")
        return facts

    def openmp(self) -> str:
        """Two runtimes in a process abort it on macOS, and fight over the cores elsewhere."""
        if "threadpoolctl" not in self.loaded:
            return "unknown"
        from threadpoolctl import threadpool_info

        runtimes = [pool["filepath"] for pool in threadpool_info() if pool["user_api"] == "openmp"]
        if len(runtimes) > 1:
            remedy = "Give Terrafold an environment of its own, as Set up does."
            self.faults.append(Fault(f"Several OpenMP runtimes are loaded: {', '.join(runtimes)}.", remedy))
        return ", ".join(runtimes) or "none"


def doctor() -> DoctorResult:
    """Gather the facts by section. What is wrong becomes a fault with a remedy, not an exception."""
    found = _Examination()
    facts = {
        "System": found.system(),
        "Packages": found.packages(),
        "Devices": found.devices(),
        "Drivers": found.drivers(),
        "Paths": {**found.paths(), "OpenMP": found.openmp()},
    }
    return DoctorResult(facts, found.faults, f"{len(found.faults)} fault(s) were found." if found.faults else "")
