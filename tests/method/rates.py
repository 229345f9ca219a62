"""A simulator that kriging emulates poorly, whose posterior has thin arms, and can be drawn from by rejection."""

import numpy as np

import steinray as sr
from steinray._method.emulator.neural import NeuralEmulator

NAMES, DECADES = "abcdef", 3
TIMES, NOISE = np.array([0.1, 0.3, 1, 3]), 0.25


def forward(p):
    """A species is made and lost. It feeds a second, which is in balance with a third."""
    a, b, c, d, e, f = (np.asarray(p[name])[..., None] for name in NAMES)
    first = a / b * -np.expm1(-b * TIMES)
    second = first * c / (d + e) * -np.expm1(-(d + e) * TIMES)
    return np.log(np.concatenate([first, second * (1 + e / (f + e))], -1))


DATA = forward({"a": 8, "b": 8, "c": 10, "d": 6, "e": 2, "f": 1})


def model():
    return sr.InverseProblem(forward, DATA, dict.fromkeys(NAMES, f"loguniform(1e-{DECADES}, 1e{DECADES})"), NOISE)


def _accepted(rng, logs, outputs):
    errors = (forward(dict(zip(NAMES, 10**logs.T, strict=True))) - DATA)[:, outputs] / NOISE
    return logs[np.log(rng.random(len(logs))) < -(errors**2).sum(1) / 2]


def exact_logs(rng):
    """Draws of the rates' logarithms, to base 10. The first species' data reject a and b, and then the second's."""

    def from_prior():
        return rng.uniform(-DECADES, DECADES, (10**6, len(NAMES)))

    pairs = np.concatenate([_accepted(rng, from_prior(), slice(len(TIMES)))[:, :2] for _ in range(8)])
    trials = (np.c_[rng.choice(pairs, 10**6), from_prior()[:, 2:]] for _ in range(12))
    return np.concatenate([_accepted(rng, logs, slice(len(TIMES), None)) for logs in trials])


def has_networks(state):
    delayed = state.chains and state.chains.kernel.delayed_acceptance
    return bool(delayed and isinstance(delayed.emulator, NeuralEmulator))
