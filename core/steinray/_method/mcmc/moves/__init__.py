"""Markov moves. Each leaves the density that it is given exactly invariant."""
