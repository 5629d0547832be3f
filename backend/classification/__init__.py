"""Land cover by patch: from a trained model, from a few examples, or from a table of attributes."""
