import errno
import os
from dataclasses import asdict, fields, replace

import arviz
import h5netcdf
import numpy as np
import pytest

import steinray as sr
from method.stepping import sample


@pytest.fixture(scope="module")
def result():
    return sample(sr.examples.nonlinear_regression())


def assert_same(loaded, result):
    for field in fields(result):
        pair = [getattr(each, field.name) for each in (loaded, result)]
        np.testing.assert_equal(*(map(asdict, pair) if field.name in ("_calls", "_fit") and pair[1] else pair))


def test_a_saved_result_loads_whole_and_arviz_reads_it(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    assert_same(sr.load(tmp_path / "fit.nc"), result)
    ours = result.summary()
    for data in (arviz.from_netcdf(tmp_path / "fit.nc"), result.to_arviz()):
        theirs = arviz.summary(data, round_to="none")
        for column in ("mean", "sd", "ess_bulk", "r_hat", "mcse_mean"):
            np.testing.assert_allclose(ours[column], theirs[column], rtol=1e-6)


def test_names_that_netcdf_forbids_survive(result, tmp_path):
    names = ["k/h", "k_h", "chain", "draw", "particle", ".", "x", "x_dim_0", "a\nb"]
    odd = replace(
        result,
        draws={name: result.draws["x"] + i for i, name in enumerate(names)},
        particles={name: result.particles["x"] + i for i, name in enumerate(names)},
        _prior={name: result._prior["x"] + i for i, name in enumerate(names)},
    )
    odd.save(tmp_path / "odd.nc")
    assert_same(sr.load(tmp_path / "odd.nc"), odd)


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path / "fit.nc")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.nc", "old")]


def test_files_that_cannot_be_loaded_are_explained(result, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(sr.InputError, match="No such file"):
        sr.load(path)
    result.save(path)
    whole = path.read_bytes()
    with h5netcdf.File(path, "a") as file:
        file.attrs["steinray_format"] = 99
    with pytest.raises(sr.InputError, match="has format 99"):
        sr.load(path)
    for content in (b"", b"chain,draw\n", whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(sr.InputError, match="not a steinray result file"):
            sr.load(path)


def test_a_plot_shows_the_parameters_asked_for(result):
    assert [axis.get_xlabel() for axis in result.plot(parameters=["x[1]"]).axes] == ["x[1]"]
    with pytest.raises(sr.InputError, match="no 'y'"):
        result.plot(parameters=["y"])
