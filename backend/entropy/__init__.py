"""Integer context networks, probability tables and the ANS coder."""
