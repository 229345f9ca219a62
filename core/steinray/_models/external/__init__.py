"""Simulators outside this process: programs and UM-Bridge servers."""
