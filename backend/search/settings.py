"""Settles which model, patch sizes, overlap and code length a catalog works with."""

from __future__ import annotations

from pathlib import Path

from ...definitions.errors import CatalogError, ModelError, OptionError
from ...definitions.fields import listed
from ...definitions.options import IndexOptions, ModelOptions
from ..features.loading import SearchModel, bundled_with_hash, check_is_model, encoder_for, named_model, with_weights
from ..resources import content_hash
from .catalog import Catalog, Settings, create_catalog

DEFAULT_BITS = 64
REMEDY = "Leave it out, or change the catalog with reindex."


def _sizes(options: IndexOptions) -> list[int]:
    """Those that were asked for, ascending."""
    several = [] if options.patch_sizes is None else listed(options.patch_sizes)
    return sorted({int(size) for size in (*several, options.patch) if size})


def settings_for(options: IndexOptions, before: Settings | None = None) -> tuple[Settings, bytes | None]:
    """And the model, unless it is bundled. What the options leave open is as `before`, but for the model."""
    model = named_model(options.model)
    encoder = encoder_for(model, options.device, few_patches=True)
    is_bundled = bundled_with_hash(encoder.content_hash) is not None
    usual_bits = encoder.bits if options.model else DEFAULT_BITS
    if before:
        usual_bits = min(before.bits, encoder.bits)
    bits = options.bits or usual_bits
    if bits > encoder.bits:
        raise OptionError(f"The model has codes of {encoder.bits} bits, not {bits}. Ask for no more.")
    sizes = _sizes(options) or (before.sizes if before else [encoder.patch])
    usual = (before or encoder).patch
    patch = options.patch or min(sizes, key=lambda size: max(size / usual, usual / size))
    usual_overlap = before.overlap if before else 0
    settings = Settings(
        model_hash=encoder.content_hash,
        model_name=encoder.name,
        patch=patch,
        bits=bits,
        sizes=sizes,
        overlap=float(usual_overlap if options.overlap is None else options.overlap),
        weights=str(model.weights or ""),
    )
    return settings, None if is_bundled else model.data


def new_catalog(path: Path, options: IndexOptions) -> None:
    """Writes an empty one, with the settings that the options ask for."""
    create_catalog(path, *settings_for(options))


def check_settings(catalog: Catalog, options: IndexOptions) -> None:
    """Raises CatalogError if the options ask for other patches or codes than the catalog has."""
    settings = catalog.settings
    sizes = _sizes(options)
    if options.patch_sizes is None and options.patch in settings.sizes:
        sizes = []
    for name, own, asked in (
        ("patch", ",".join(map(str, settings.sizes)), ",".join(map(str, sizes)) or None),
        ("bits", settings.bits, options.bits),
        ("overlap", settings.overlap, options.overlap),
    ):
        if asked not in (None, own):
            raise CatalogError(f"{catalog.path} was built with {name} {own}, not {asked}. {REMEDY}")


def model_of(catalog: Catalog, options: ModelOptions) -> SearchModel:
    """The catalog's model, once the options are known to agree with it."""
    settings = catalog.settings
    model = bundled_with_hash(settings.model_hash)
    if model is None and (data := catalog.model()):
        if content_hash(data) != settings.model_hash:
            raise ModelError(f"{catalog.path} is damaged: its model has changed. Restore it, or run reindex.")
        model = SearchModel(data, settings.model_name)
    if options.model:
        named = named_model(options.model)
        if (found := content_hash(named.data)) == settings.model_hash:
            model = named
        elif not (model and named.weights and _has_weights(model, named.weights)):
            check_is_model(named)
            raise ModelError(
                f"{catalog.path} was built with the model {settings.model_name} ({settings.model_hash}), not with "
                f"{named.name} ({found}). {REMEDY}"
            )
    if model is None:
        raise ModelError(f"{catalog.path} needs the model {settings.model_name}, which this release lacks. Upgrade.")
    return with_weights(model, (options.model, settings.weights, options.model_folder))


def _has_weights(model: SearchModel, weights: Path) -> bool:
    """A head that is made for other weights differs in its last bits between machines. The weights do not."""
    try:
        return with_weights(model, [weights]).weights == weights
    except ModelError:
        return False
