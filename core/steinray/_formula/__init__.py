"""Fitting a formula to a table, with no user code."""
