"""The `steinray` command."""
