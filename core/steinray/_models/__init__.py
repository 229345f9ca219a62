"""From a user's model to U = −log density, its gradient and its curvature, on an unconstrained scale."""
