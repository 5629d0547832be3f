"""The default lossy codec."""
