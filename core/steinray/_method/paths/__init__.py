"""The two ways through a run's stages: on the model itself, or on an emulator of it."""
