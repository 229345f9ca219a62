"""A result's file keeps the labels of its axes, and shows any damage."""

import contextlib

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import steinray as sr
from steinray._results.result import from_bytes

SITES = pd.Index(["north", "süd"], name="site")
PRIOR = {
    "level": stats.norm(pd.Series([1, 2], SITES)),
    "other": stats.norm(scale=pd.Series([1, 2], SITES[::-1])),
    "grid": stats.norm(pd.DataFrame(0.0, SITES, pd.date_range("2024", periods=3, name="day"))),
    "clash": stats.norm(pd.Series([1, 2], pd.Index([(1, "a"), (2, "b")], name="level", tupleize_cols=False))),
    "plain": stats.norm(pd.Series([1, 2])),
}


@pytest.fixture(scope="module")
def result():
    model = sr.InverseProblem(lambda p: p["level"], [1, 2], PRIOR, 1)
    return sr.sample(model, seed=0, particles=16, max_iterations=1, verify=False, progress=False)


def test_a_priors_labels_reach_arviz(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    for data in (result.to_arviz(), sr.load(tmp_path / "fit.nc").to_arviz(), arviz.from_netcdf(tmp_path / "fit.nc")):
        posterior = data.posterior
        np.testing.assert_array_equal(
            posterior["grid"].sel(site="süd", day="2024-01-03")[0], result.draws["grid"][:, 1, 2]
        )
        np.testing.assert_array_equal(posterior["other"].sel(other_dim_0="süd")[0], result.draws["other"][:, 0])
        assert [posterior[name].dims[2] for name in ("level", "clash", "plain")] == [
            "site",
            "clash_dim_0",
            "plain_dim_0",
        ]


def test_a_law_whose_arguments_are_in_different_orders_is_refused():
    with pytest.raises(sr.InputError, match=r"prior\['a'\]: its arguments have different labels"):
        sr.Likelihood(sum, {"a": stats.norm(pd.Series([1, 2], SITES), pd.Series([1, 2], SITES[::-1]))})


def test_a_flipped_bit_in_a_draw_a_label_or_the_record_is_refused(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    whole = (tmp_path / "fit.nc").read_bytes()
    for found in (result.draws["level"][3].tobytes(), result.draws["grid"][-1].tobytes(), b"north", b"rounds"):
        spoilt = bytearray(whole)
        spoilt[whole.index(found)] ^= 1
        with pytest.raises(sr.InputError, match=r"fit\.nc is not a steinray result file, or is damaged.*Restore it"):
            from_bytes(bytes(spoilt), "fit.nc")


def test_any_flipped_bit_is_refused_or_changes_nothing(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    whole, rng, opened = (tmp_path / "fit.nc").read_bytes(), np.random.default_rng(0), 0
    for place in [*rng.integers(len(whole), size=500), len(whole) - 1, len(whole) - 5]:
        spoilt = bytearray(whole)
        spoilt[place] ^= 1 << rng.integers(8)
        with contextlib.suppress(sr.InputError):
            np.testing.assert_equal(from_bytes(bytes(spoilt), "fit.nc").draws, result.draws)
            opened += 1
    assert opened == 1  # the flip in the checksum's own name


def test_arviz_notices_a_changed_draw_too(result, tmp_path):
    result.save(file := tmp_path / "fit.nc")
    file.write_bytes(file.read_bytes().replace(result.draws["level"][3].tobytes(), bytes(16)))
    with pytest.raises(OSError, match="filter returned failure"), xr.open_datatree(file, engine="h5netcdf") as tree:
        tree.load()
