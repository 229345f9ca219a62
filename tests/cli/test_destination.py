"""`--out` never replaces an input, and never writes one format under the name of another."""

import argparse
import sys
from pathlib import Path

import pytest

import steinray as sr
from steinray_cli._destination import require_safe
from steinray_cli._main import main

FIT = ["y ~ a * x", "--prior", "a=normal(0, 5)", "--seed=1", "--particles=8", "--max-iterations=1", "--no-verify"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("x,y\n1,2\n2,4.1\n")
    Path("model.py").write_text("model = None")
    Path("link.csv").symlink_to("a.csv")
    assert main(["fit", "a.csv", *FIT, "--out", "fit.nc", "--store", "kept"]) == 0


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_no_input_is_replaced_and_no_format_is_misnamed(capsys, monkeypatch):
    before = contents()
    with Path("a.csv").open() as table:
        monkeypatch.setattr(sys, "stdin", table)
        for arguments, complaint in [
            (["fit", "a.csv", *FIT, "--out", "a.csv"], "is an input"),
            (["fit", "a.csv", *FIT, "--out", "kept/../a.csv"], "is an input"),
            (["fit", "link.csv", *FIT, "--out", "a.csv"], "is an input"),
            (["fit", "-", *FIT, "--out", "a.csv"], "is an input"),
            (["fit", "a.csv", *FIT, "--init", "fit.nc", "--out", "fit.nc"], "is an input"),
            (["fit", "a.csv", *FIT, "--reuse", "fit.nc", "--out", "fit.nc"], "is an input"),
            (["fit", "a.csv", *FIT, "--store", "kept", "--out", "kept/store.json"], "is an input"),
            (["run", "model.py", "--out", "model.py"], "is an input"),
            (["run", "model.py", "--out", "a.csv"], "the model may read it"),
            (["fit", "a.csv", *FIT, "--out", "draws.XLSX"], "cannot write .XLSX files"),
            (["result", "0", "--out", "draws.csv.gz"], "cannot write .gz files"),
        ]:
            assert main(arguments) == 2
            assert complaint in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("name", ["fit.nc", "fit", "kept/draws.csv", "draws.json"])
def test_an_earlier_result_may_be_replaced(name):
    assert main(["fit", "a.csv", *FIT, "--out", name]) == 0
    require_safe(argparse.Namespace(out=Path(name), store=Path("kept")), "model.py", runs_code=True)


def test_save_warns_of_a_name_that_promises_another_format():
    with pytest.warns(UserWarning, match="will hold netCDF"):
        sr.load("fit.nc").save("fit.csv")
    assert sr.load("fit.csv").chains == 1
