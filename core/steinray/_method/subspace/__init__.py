"""Sampling a field in the few directions that the data inform. The prior serves all the others."""
