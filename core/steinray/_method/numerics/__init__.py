"""Numerical building blocks that know nothing of stages or workers."""
