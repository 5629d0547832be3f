"""One module for each entry of `definitions.registry.RECIPES`, with a function `train(run)`."""
