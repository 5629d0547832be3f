"""Settles which model, patch size and code length a catalog works with."""

from __future__ import annotations

from pathlib import Path

from ...definitions.errors import CatalogError, ModelError, OptionError
from ...definitions.options import IndexOptions, ModelOptions
from ..features.encoder import BUNDLED, Encoder, bundled_encoder, encoder_at, encoder_from
from .catalog import Catalog, Settings, create_catalog

DEFAULT_BITS = 64


def new_catalog(path: Path, options: IndexOptions) -> None:
    encoder = encoder_at(Path(options.model or BUNDLED), options.device)
    bits = options.bits or (encoder.config.bits if options.model else DEFAULT_BITS)
    if bits > encoder.config.bits:
        raise OptionError(f"The model has codes of {encoder.config.bits} bits, not {bits}. Ask for no more.")
    settings = Settings(encoder.content_hash, encoder.name, options.patch or encoder.config.patch, bits)
    create_catalog(path, settings, None if bundled_encoder(encoder.content_hash, options.device) else encoder.data)


def encoder_of(catalog: Catalog, options: ModelOptions) -> Encoder:
    """The catalog's model, once the options are known to agree with the catalog."""
    settings = catalog.settings
    for name in ("patch", "bits"):
        if (asked := getattr(options, name, None)) not in (None, getattr(settings, name)):
            raise CatalogError(
                f"{catalog.path} was built with {name} {getattr(settings, name)}, not {asked}. "
                "Leave the option out, or start another catalog."
            )
    if options.model:
        encoder: Encoder | None = encoder_at(Path(options.model), options.device)
    else:
        encoder = bundled_encoder(settings.model_hash, options.device)
        if encoder is None and (data := catalog.model()):
            encoder = encoder_from(data, settings.model_name, options.device)
    if encoder is None:
        raise ModelError(f"{catalog.path} needs the model {settings.model_name}, which this release lacks. Upgrade.")
    if encoder.content_hash != settings.model_hash:
        raise ModelError(
            f"{catalog.path} was built with the model {settings.model_name} ({settings.model_hash}), not with "
            f"{encoder.name} ({encoder.content_hash}). Leave the model out, or start another catalog."
        )
    return encoder
