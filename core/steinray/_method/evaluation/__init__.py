"""Evaluating a density on the workers, within the run's budgets."""
