"""The transport stage: Stein variational Newton, and the variants of the paper."""
