"""The search for optima of a model with no derivatives, in as few calls as can be."""
