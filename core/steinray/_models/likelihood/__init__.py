"""The likelihood of a simulator's prediction, under each noise model."""
