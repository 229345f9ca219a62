"""The coordinator, as an HTTP service. Its public face is its routes; `steinray serve` starts it."""
