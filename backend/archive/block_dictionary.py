"""Primes the Deflate streams of small stored files. It is part of the format."""

DICTIONARY = b"{}"
