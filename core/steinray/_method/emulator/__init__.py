"""A cheap approximation of the model, fitted to its calls."""
