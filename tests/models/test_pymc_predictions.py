"""PyMC's own predictions from a result. It imports neither JAX nor NumPyro, so it runs under any release of PyMC."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import steinray as sr

pytestmark = pytest.mark.slow
COORDS = {
    "site": ["north", "south"],
    "day": pd.date_range("2024-01-01", periods=2),
    "dose": [0.5, 2.0],
    "month": pd.period_range("2024-01", periods=2, freq="M"),
}


def test_predictions_come_from_the_posterior_whatever_the_labels_and_the_data(tmp_path):
    with pm.Model(coords=COORDS) as model:
        centre = pm.Data("centre", [0.0, 1.0], dims="site")
        for name in COORDS:
            mean = pm.Normal(f"by_{name}", centre if name == "site" else 0, 10, dims=name)
            pm.Normal(f"y_{name}", mean, 0.1, observed=[5, -5], dims=name)
        pm.HalfNormal("unrelated")
    result = sr.sample(sr.from_pymc(model), seed=0, particles=32, max_iterations=3, verify=False, progress=False)
    assert any("the labels of 'month' as text" in warning for warning in result.verdict.warnings)
    result.save(tmp_path / "fit.nc")
    for each, names in ((result, list(COORDS)), (sr.load(tmp_path / "fit.nc"), ["site", "day", "dose"])):
        data = each.to_arviz()
        assert data.posterior["by_site"].sel(site="south").mean() == pytest.approx(-5, abs=0.2)
        predicted = pm.sample_posterior_predictive(data, model, random_seed=0, progressbar=False).posterior_predictive
        for name in names:
            np.testing.assert_allclose(predicted[f"y_{name}"].mean(("chain", "draw")), [5, -5], atol=0.3)
