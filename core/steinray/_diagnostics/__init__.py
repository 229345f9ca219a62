"""Whether draws can be trusted: convergence statistics, the criteria for `verified`, and the verdict's words."""
