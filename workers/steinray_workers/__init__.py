"""Ray actors that evaluate the model and solve the Newton blocks."""

from steinray_workers._pool import RayPool

__all__ = ["RayPool"]
