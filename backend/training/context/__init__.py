"""Records and fits the context models of the bundled codecs."""
