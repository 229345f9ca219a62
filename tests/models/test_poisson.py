"""The solver of Aristoff and Bangerth's benchmark."""

import numpy as np
import pytest

from benchmarks.cases import FOLDER
from benchmarks.poisson import Poisson

CASE = FOLDER / "aristoff_bangerth"


@pytest.mark.skipif(not CASE.is_dir(), reason="the reference data are absent")
def test_it_gives_the_published_output_and_its_jacobian_matches_differences():
    solver, theta = Poisson(), np.loadtxt(CASE / "input.3.txt")
    np.testing.assert_allclose(solver.forward({"theta": theta}), np.loadtxt(CASE / "output.3.z.txt"), atol=1e-10)
    step = 1e-5 * theta * np.random.default_rng(0).normal(size=64)
    change = (solver.forward({"theta": theta + step}) - solver.forward({"theta": theta - step})) / 2
    np.testing.assert_allclose(solver.jacobian({"theta": theta}) @ step, change, atol=1e-11)
