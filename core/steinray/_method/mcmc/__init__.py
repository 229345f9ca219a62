"""The verify stage: Markov chains that start at the particles, and run until their draws pass the checks."""
