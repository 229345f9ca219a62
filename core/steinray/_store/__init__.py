"""Keeping a run on disk, for the service and for `store=` alike."""
