"""A move can be added from outside the package, with one class and one entry in the table."""

import numpy as np
import pytest

from method.invariance import assert_invariant
from method.stepping import assert_accurate, gaussian, run_of
from steinray._method import checkpoint
from steinray._method.mcmc.moves.base import MetropolisHastings
from steinray._method.mcmc.moves.table import MOVES
from steinray._method.outcome import result_of
from steinray._records import record

PROPOSED = []


@record("toy_autoregression")
class Autoregression(MetropolisHastings):
    """Preconditioned Crank-Nicolson, about the normal that the mass matrix describes."""

    mass_matrix: object
    correlation: float

    @classmethod
    def fit(cls, density, rng, training):
        return cls(training.mass_matrix, 0.3)

    def propose(self, density, rng, x):
        PROPOSED.append(len(x))
        z = self.mass_matrix.standardise(x)
        new = self.correlation * z + np.sqrt(1 - self.correlation**2) * rng.standard_normal(z.shape)
        return self.mass_matrix.mean + self.mass_matrix.unwhiten(new), (new**2 - z**2).sum(1) / 2


@pytest.fixture(autouse=True)
def entry(monkeypatch):
    monkeypatch.setitem(MOVES, Autoregression, ("surrogate_hmc", "hmc"))


def test_the_shared_test_finds_it_in_the_table_and_it_passes():
    (added,) = (kind for kind in MOVES if kind.__module__ == __name__)
    assert_invariant(added)


def test_the_shared_test_fails_it_without_its_hastings_correction():
    class Uncorrected(Autoregression):
        def propose(self, density, rng, x):
            return super().propose(density, rng, x)[0], np.zeros(len(x))

    with pytest.raises(AssertionError, match="Uncorrected"):
        assert_invariant(Uncorrected)


@pytest.mark.parametrize("particles", [64, 5], ids=["surrogate_hmc", "hmc"])
def test_a_run_makes_it_and_carries_it_through_checkpoints(particles):
    model, settings = gaussian(np.ones(3), np.diag([1, 4, 9])), {"seed": 0, "particles": particles}
    run = run_of(model, **settings)
    PROPOSED.clear()
    while not run.finished:
        if run.state.spent.rounds % 10 == 0:
            run = run_of(model, checkpoint.loads(checkpoint.dumps(run.state)), **settings)
        run.step()
    result = result_of(run.state, run.settings, run.description)
    assert sum(PROPOSED) > 50
    assert result.verdict.status == "verified"
    assert_accurate(result.draws["x"], np.ones(3), [1, 2, 3])
