"""Any model that has features of patches, and perhaps classes, ready to be used on a raster."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...definitions.errors import ModelError
from ...definitions.registry import recipes_of
from ..archive.reader import Archive
from ..codec.neural.loading import ready_codec
from ..codec.neural.task_codec import TaskCodec
from ..features.encoder import Encoder, batches
from ..features.hashing import load_network
from ..features.latents import LatentReader
from ..features.subbands import Reader, SubbandReader
from ..models.classifiers import classifier_file, level_for
from ..models.codecs import user_model
from ..models.files import read_bytes, recipe_of
from ..nn.backbone import Backbone
from ..nn.classifier import Classifier
from ..nn.device import exclusive, torch_device
from ..nn.hashing import HashingNetwork
from ..nn.storing import network_from
from ..raster.bands import choose_bands
from ..raster.block import Raster
from ..raster.profile import Profile
from ..resources import content_hash


def _on_subbands(data: bytes, name: str) -> Classifier | HashingNetwork:
    if recipe_of(data) == "hashing":
        return load_network(data, name)
    return network_from(Classifier, classifier_file(data, name), name)


def subband_network(path: Path) -> Classifier | HashingNetwork:
    """The classifier or the hashing network in a model file. Raises ModelError if it is neither."""
    return _on_subbands(read_bytes(path), path.name)


class FeatureModel:
    """The network in a model file, on `device`: a classifier, a hashing network, or the head of a codec."""

    patches_at_once = Encoder.patches_at_once

    def __init__(self, data: bytes, name: str, device: str) -> None:
        self.name = name
        self.recipe = recipe_of(data)
        self._hash = content_hash(data)
        self._device = torch_device(device)
        has_codec = self.recipe in ("task-codec", "joint-hashing")
        self._codec = ready_codec(user_model(data, name), device) if has_codec else None
        if self._codec is None and self.recipe in recipes_of("codec"):
            raise ModelError(f"{name} is a codec that knows no classes. Give a file made by train classifier.")
        owner = self._codec or _on_subbands(data, name)
        network = getattr(owner, "classifier" if isinstance(owner, TaskCodec) else "head", owner)
        if not isinstance(network, Backbone):
            raise ModelError(f"{name} is damaged: it has no classifier. Train it again.")
        self.config = owner.config
        self.patch = owner.config.patch
        with exclusive(self._device):
            self.network = network.to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    @property
    def on_latents(self) -> bool:
        """Whether it takes a codec's latents, and not wavelet subbands."""
        return self._codec is not None

    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        """See `choose_bands`. Bands with the names that the model was trained on are found among any others."""
        own = [band.name for band in profile.bands]
        wanted = getattr(self.config, "band_names", [])
        distinct = len(set(wanted)) == self.config.bands
        if not given and distinct and all(band and own.count(band) == 1 for band in wanted):
            return [own.index(band) for band in wanted], ""
        return choose_bands(profile, wanted=self.config.bands, rgb=self.config.rgb, given=given, name=name)

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        """Reads these bands in the form that `hidden` takes."""
        if self._codec is None:
            return SubbandReader(raster, bands, level_for(patch))
        return LatentReader(raster, bands, self._codec, self._hash)  # type: ignore[arg-type]

    def head(self, name: str) -> torch.nn.Module:
        """On the CPU, where `hidden` leaves its features."""
        with exclusive(self._device):
            return copy.deepcopy(self.network.get_submodule(f"heads.{name}")).cpu()

    def hidden(self, patches: np.ndarray) -> Tensor:
        """The features (n, HIDDEN), on the CPU, of patches (n, …, side, side) as the reader gives them."""
        parts = (torch.from_numpy(batch).to(self._device) for batch in batches(patches))
        with exclusive(self._device), torch.no_grad():
            return torch.cat([self.network(part) for part in parts]).nan_to_num().cpu()


def archive_model(raster: Raster, device: str) -> FeatureModel | None:
    """The model that an archive was made with, if that knows classes."""
    model = raster.user_model() if isinstance(raster, Archive) else None
    return FeatureModel(model.data, model.name, device) if model and model.config.classes else None
