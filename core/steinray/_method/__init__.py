"""Start, transport and verify. docs/method.md gives the equations."""
