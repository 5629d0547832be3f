"""JPEG 2000 (ITU-T T.800): a parser down to the packet headers, and a reversible encoder.

docs/specification/format-jpeg2000.md specifies what is written.
Only `boxes`, `markers` and `parameters` load without numba.
"""
