"""Priors, each as a map from standard normal variables."""
