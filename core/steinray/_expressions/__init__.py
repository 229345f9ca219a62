"""Arithmetic as text: reading it, and evaluating it with exact derivatives."""
