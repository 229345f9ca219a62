"""Solvers of SVN's Newton system."""
