"""The hyperprior codec of Xiang's thesis (section 3.1.1), with the masked context or that of ELIC (Li and Hou)."""

from __future__ import annotations

from ...models.codecs import CodecConfig
from ...nn.layers import branches
from .base import LatentCodec


class Hyperprior(LatentCodec):
    """The other kinds of `branches` make it the simpler spatial stages of Sprengel's thesis (section 4.3)."""

    def __init__(self, config: CodecConfig, kind: str = "attention") -> None:
        context = config.context if kind == "attention" else "none"
        stride = 16 if config.size == "paper" else 8
        super().__init__(config, stride=stride, channels=192, hyper=kind != "cnn", context=context)
        self.analysis, self.synthesis = branches(kind, config.bands, self.channels, self.stride, self.paper)
