"""The research networks as codecs. The default codec uses none of this."""
