"""Raw Deflate streams, rebuilt byte for byte from their plain data and a few hints.

See docs/specification/format-deflate.md.

As in preflate, a model of the stream's encoder predicts its tokens and Huffman codes, and the hints correct it:

    Analysis:  stream → inflater → spans → `spans.code_span` → hints
    deflate:   plain data and hints → `spans.code_span` → spans → writer → stream
"""

from .analysis import Analysis
from .guess import Guess
from .rebuilding import deflate

__all__ = ["Analysis", "Guess", "deflate"]
