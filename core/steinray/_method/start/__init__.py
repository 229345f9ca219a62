"""The start stage: checks of the model, the search for optima, and the first particles."""
