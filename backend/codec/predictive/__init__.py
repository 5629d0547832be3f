"""The lossless and error-bounded codec."""
