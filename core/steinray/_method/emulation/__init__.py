"""Sampling the emulator in place of the model, and checking it with fresh model calls."""
