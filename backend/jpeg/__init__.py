"""Transcodes JPEG streams to fewer bytes, and back to the very same ones. See docs/specification/format-jpeg.md."""
