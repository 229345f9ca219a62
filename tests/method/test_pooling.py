"""One window from the runs about several of a population's optima."""

import numpy as np
import pytest

from steinray._diagnostics.criteria import Window
from steinray._method.population.pooling import pooled


def window_about(centre, length, spacing, rng):
    """A draw's value, energy and prediction are each its x, so that one which is out of line shows."""
    x = tuple(centre + rng.random((length, 16, 1)))
    at = tuple(range(0, length, spacing))
    return Window(x, x, tuple(row[:, 0] for row in x), predicted=tuple(x[i][:8] for i in at), predicted_at=at)


@pytest.mark.parametrize("seed", range(8))
def test_each_run_gives_its_share_and_a_draw_keeps_its_own_prediction(seed):
    rng = np.random.default_rng(seed)
    windows = [window_about(k, rng.integers(20, 90), rng.choice([1, 2, 4]), rng) for k in range(3)]
    mass = rng.random(3)
    window = pooled(windows, mass)
    x = np.array(window.x)
    assert x.shape == np.shape(windows[0].x)
    np.testing.assert_allclose(np.bincount(x.astype(int).ravel(), minlength=3), x.size * mass / mass.sum(), atol=1)
    np.testing.assert_array_equal(window.values, x)
    np.testing.assert_array_equal(window.energy, x[..., 0])
    np.testing.assert_array_equal(window.predicted, x[list(window.predicted_at), :8])
