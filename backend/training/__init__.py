"""Training: the loop, the data, and a recipe for each kind of model."""
