"""Holds an archive against its source. It shares no reading code with the encoder, whose faults it is to find."""
