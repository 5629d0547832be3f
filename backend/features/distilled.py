"""The bundled search model as an encoder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from threadpoolctl import threadpool_limits

from ...definitions.errors import ModelError
from ..models.classifiers import level_for
from ..models.files import ModelFile, parse_model
from ..models.search import DISTILLED, DistilledConfig
from ..nn.distilled_numpy import NumpyNetwork
from ..nn.spectral import descriptors_of, with_four_bands
from ..raster.bands import choose_with_infrared
from ..raster.block import Raster
from ..raster.profile import Profile
from .encoder import Encoder, SearchModel, batches
from .subbands import Reader, SubbandReader

Outputs = Callable[[np.ndarray], dict[str, np.ndarray]]


def _on_torch(file: ModelFile, name: str, device: str) -> Outputs:
    import torch

    from ..nn.device import exclusive, torch_device
    from ..nn.distilled import DistilledNetwork
    from ..nn.storing import network_from

    network = network_from(DistilledNetwork, file, name)
    place = torch_device(device)
    with exclusive(place):
        network.to(place, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def outputs(patches: np.ndarray) -> dict[str, np.ndarray]:
        with exclusive(place):
            return network.outputs(patches)

    return outputs


class DistilledEncoder(Encoder):
    """Runs on torch, or on NumPy so that a query need not wait for torch to load."""

    with_edges = True

    def __init__(self, model: SearchModel, device: str | None) -> None:
        """Without a `device`, it runs on NumPy."""
        name = model.name
        file = parse_model(model.data, name, "hashing", recipes=[DISTILLED], config_type=DistilledConfig)
        super().__init__(model, file.config.patch, file.config.bits)
        self._file = file
        self._device = device
        if device:
            self._outputs = _on_torch(file, name, device)
        elif not self._runs_on_numpy():
            raise ModelError(f"{name} is damaged: its weights do not fit its configuration. Restore it from a copy.")

    def _runs_on_numpy(self) -> bool:
        try:
            self._outputs = NumpyNetwork(self._file.tensors).outputs
            codes = self.describe(np.ones((1, 3, 4, 8, 8), np.float32))[0]
        except (KeyError, ValueError):
            return False
        return self._file.config.is_sound() and codes.shape[1] == self.bits

    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        """Red, green and blue, and near infrared if the raster has it."""
        return choose_with_infrared(profile, given, name)

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        """A large patch keeps 128 pixels a side, though the network learned on 64. Texture tells new classes apart."""
        return SubbandReader(raster, bands, level_for(patch // 2))

    def for_index(self) -> AbstractContextManager[object]:
        """One thread: of torch, or of NumPy's BLAS."""
        return super().for_index() if self._device else threadpool_limits(1, "blas")

    def for_query(self, threads: int | None) -> AbstractContextManager[object]:
        """One thread of torch. NumPy is left as it is."""
        return super().for_query(threads) if self._device else nullcontext()

    def describe(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The descriptors of subbands, and as codes the signs of a linear layer on those."""
        shares = self._file.config.shares
        weights = self._file.tensors
        with np.errstate(all="ignore"):  # fill of ±3e38 that is not tagged overflows
            parts = [
                descriptors_of(batch, self._outputs(batch), shares) for batch in map(with_four_bands, batches(inputs))
            ]
        descriptors = np.concatenate(parts)
        codes = descriptors @ weights["heads.hash.weight"].T + weights["heads.hash.bias"] > 0
        return codes, descriptors
