"""Torch modules that are not codecs, and the choice of device."""
