"""The permeability of a porous square, from the heads at 49 wells: python examples/darcy_field.py [CELLS]."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import fft

import steinray as sr

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 16
result = sr.sample(sr.examples.darcy(cells=cells), seed=0)
print(result.verdict)
print(f"{cells**2:,} unknowns, {result.stats.rounds} rounds, {result.stats.model_calls:,} solves")


def log_permeability(coefficients):
    """Fields (..., n, n), from their cosine coefficients (..., n, n)."""
    waves = (np.pi * np.arange(n := coefficients.shape[-1])) ** 2
    return n * fft.idctn(14 / (25 + waves + waves[:, None]) * coefficients, axes=(-2, -1), norm="ortho")


truth = log_permeability(np.random.default_rng(1).standard_normal((128, 128)))  # which made the data
fields = log_permeability(result.draws["x"].reshape(-1, cells, cells))
shared = {"vmin": truth.min(), "vmax": truth.max()}
panels = {"truth": (truth, shared), "posterior mean": (fields.mean(0), shared), "posterior sd": (fields.std(0), {})}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for axis, (title, (field, limits)) in zip(axes, panels.items(), strict=True):
    figure.colorbar(axis.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), **limits))
    axis.plot(*np.meshgrid(np.arange(1, 8) / 8, np.arange(1, 8) / 8), "w.", markersize=3)
    axis.set_title(title)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/darcy.png", dpi=100)
print("The picture is out/darcy.png")
