"""Coordinates that are learnt from the curvature, in which funnels and curved ridges are nearly normal."""
