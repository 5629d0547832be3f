"""A source file as samples and remainder, and the way back to its bytes."""
