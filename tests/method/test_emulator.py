"""What is fitted to speed the chains: the emulator, and the flows of the scale-shift move."""

import numpy as np
import pytest

import steinray as sr
from method.stepping import evaluator_on
from steinray._method.emulator import fit as emulators
from steinray._method.mcmc.moves.scale_shift import ScaleShift
from steinray._method.numerics.mass_matrix import MassMatrix
from steinray._models.base import Order

TIMES = np.linspace(0.2, 2, 6)
PRIOR = {"a": "lognormal(2, 0.2)", "k": "normal(1, 0.2)"}


def decay(p):
    return p["a"] * np.exp(-p["k"] * TIMES)


DATA = np.round(decay({"a": 8, "k": 1}))
MODELS = {
    "known noise": lambda: sr.InverseProblem(decay, DATA, PRIOR, 0.5),
    "named noise": lambda: sr.InverseProblem(decay, DATA, PRIOR | {"sigma": "lognormal(0, 0.3)"}, "sigma"),
    "counts": lambda: sr.InverseProblem(decay, DATA, PRIOR, sr.noise.Poisson()),
    "bare density": lambda: sr.LogDensity(lambda x: -np.cosh(x[0]) - (x[1] - x[0] / 2) ** 2, 2),
}


@pytest.mark.parametrize("kind", MODELS)
def test_an_emulator_predicts_new_points_and_has_its_own_gradient(kind):
    density, rng = evaluator_on(MODELS[kind]()), np.random.default_rng(0)
    d = density.description.dimension
    nodes, new = (density.points(rng.uniform(-size, size, (200, d)), Order.GRADIENT) for size in (2, 1.5))
    target = density.apply([lambda target: target])[0]
    fitted = emulators.fit(target, nodes, nodes.x, MassMatrix.of(nodes))
    emulated = emulators.EmulatedDensity(fitted, target)

    def energy(x):
        return emulated.points(x, Order.VALUE).energy

    assert fitted.error < 0.01
    np.testing.assert_allclose(energy(new.x), new.energy, atol=0.01)
    differences = np.transpose([(energy(new.x + h) - energy(new.x - h)) / 2e-3 for h in 1e-3 * np.eye(d)])
    np.testing.assert_allclose(emulated.points(new.x, Order.GRADIENT).gradient, differences, atol=1e-3, rtol=1e-3)


def test_an_emulator_knows_when_it_is_poor():
    density = evaluator_on(sr.LogDensity(lambda x: -x @ x / 2 + 3 * np.sin(40 * x).prod(), 3))
    nodes = density.points(np.random.default_rng(0).normal(size=(200, 3)), Order.GRADIENT)
    assert density.apply([lambda target: emulators.fit(target, nodes, nodes.x, MassMatrix.of(nodes))])[0].error > 0.5


def test_a_flow_along_a_funnel_stretches_the_effects_with_their_scale():
    rng = np.random.default_rng(0)
    scale = rng.normal(size=(2000, 1))

    def gradient(x):
        scaled = x[:, 1:] * np.exp(-2 * x[:, :1])
        return np.c_[(scaled * x[:, 1:]).sum(1) - 10 - x[:, 0], -scaled]

    def logp(x):
        return -(x[:, 0] ** 2) / 2 - 10 * x[:, 0] - (x[:, 1:] ** 2).sum(1) * np.exp(-2 * x[:, 0]) / 2

    density = evaluator_on(sr.LogDensity(logp, 11, grad=gradient, vectorized=True))
    states = density.points(np.c_[scale, np.exp(scale) * rng.normal(size=(2000, 10))], Order.GRADIENT)
    flows = ScaleShift.for_slowest(states, np.r_[0.1, np.ones(10)])
    np.testing.assert_allclose(flows.stretch[0, 1:] / flows.shift[0, 0], 1, atol=0.15)
    assert ScaleShift.for_slowest(states, np.ones(11)) is None
