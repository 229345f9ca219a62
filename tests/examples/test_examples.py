"""The examples and the manual's pages on models, run as a user would run them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from benchmarks import cases
from harness import needs_cases
from models.probing import serving
from steinray._jobs.wire import JobRequest

pytestmark = pytest.mark.timeout(900)

ROOT = Path(__file__).parents[2]


def run(example, folder, *arguments):
    """The mean and sd of each parameter, from the table that the example prints."""
    command = [sys.executable, ROOT / "examples" / example, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "\nverified: " in done.stdout
    assert len(done.stdout.splitlines()) < 25
    rows = re.findall(r"^(\S+) +(-?\d+\.\d+) +(\d+\.\d+) ", done.stdout, re.MULTILINE)
    return {name: (float(mean), float(sd)) for name, mean, sd in rows}


@pytest.fixture(scope="module")
def beam():
    with serving(ROOT / "examples/umbridge_server.py") as url:
        yield url


@pytest.mark.slow
def test_the_demo_is_accurate_and_draws_its_picture(tmp_path):
    table = run("demo.py", tmp_path)
    by_quadrature = {"beta": (1.731, 0.0528), "gamma": (0.538, 0.0449), "dispersion": (0.136, 0.0746)}
    for name, (mean, sd) in by_quadrature.items():
        assert table[name] == pytest.approx((mean, sd), abs=0.1 * sd + 0.0005)  # it prints three decimals
    assert plt.imread(tmp_path / "out/influenza.png").std() > 0.05
    assert "The fit of boys in bed" in (tmp_path / "out/influenza.html").read_text()


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.slow
def test_the_compiled_simulator_finds_what_made_its_data(tmp_path):
    table = run("compiled_simulator.py", tmp_path)
    for name, truth in {"rate": 0.05, "room": 20}.items():
        assert abs(table[name][0] - truth) < 3 * table[name][1] < 0.2 * truth


@pytest.mark.slow
def test_the_umbridge_fit_finds_what_made_its_data(beam, tmp_path):
    mean, sd = run("umbridge_fit.py", tmp_path, beam)["stiffness"]
    assert abs(mean - 2) < 3 * sd < 0.2


@pytest.mark.slow
def test_the_pymc_model(tmp_path):
    table = run("eight_schools_pymc.py", tmp_path)
    assert table["mu"] == pytest.approx((4.41, 3.31), abs=0.35)
    assert "theta[7]" in table


@needs_cases
@pytest.mark.slow
def test_the_theophylline_study(tmp_path):
    table, reference = (
        run("theophylline.py", tmp_path, cases.FOLDER / "theophylline/data.csv"),
        cases.reference("theophylline_all"),
    )
    for name, found in table.items():
        mean, sd = reference[name.replace("omega", "om")]
        assert found == pytest.approx((mean, sd), abs=0.1 * sd + 0.0005)
    assert len(table) == 7
    assert "subject 12" in (tmp_path / "theophylline.html").read_text()


@pytest.mark.slow
def test_the_petab_page_finds_what_made_its_data(monkeypatch):
    monkeypatch.chdir(ROOT)
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/petab.md").read_text(), re.DOTALL)[1], namespace)
    result = namespace["result"]
    assert result.verdict.status == "verified"
    for name, truth in {"k_on": 0.3, "k_off": 0.15, "gain": 40, "background": 3}.items():
        assert abs(result.draws[name].mean() - truth) < 3 * result.draws[name].std() < 0.5 * truth


@pytest.mark.parametrize(
    "page",
    [
        *(pytest.param(page, marks=pytest.mark.slow) for page in ("models", "populations", "fields")),
        "simulators",
        "programs",
    ],
)
def test_the_manuals_examples_run(page, beam, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs" / f"{page}.md").read_text().replace("http://127.0.0.1:4242", beam)
    blocks, namespace = re.findall(r"```python\n(.*?)```", text, re.DOTALL), {}
    for block in blocks:
        exec(block, namespace)
    plt.close("all")
    assert "model" in namespace
    assert "unverified" not in capsys.readouterr().out
    for body in re.findall(r"```json\n(.*?)```", text, re.DOTALL):
        assert JobRequest.model_validate(json.loads(body)).model.load()._target().description.dimension == 2


def test_the_manual_covers_each_reason_and_warning():
    page = (ROOT / "docs/verdicts.md").read_text().lower()
    source = "".join(
        (ROOT / "core/steinray" / name).read_text() for name in ("_diagnostics/verdict.py", "_method/outcome.py")
    ).lower()
    phrases = (
        *(
            "ran out",
            "the memory ran out",
            "the chains disagree",
            "effective sample size",
            "is uncertain",
            "are too heavy",
        ),
        *("fails where the posterior reaches", "cannot give the variance", "raised, crashed or timed out"),
        *("were not finite", "are imprecise", "to be drawn reliably", "stopped at a wall"),
    )
    assert [phrase for phrase in phrases if phrase not in page or phrase not in source] == []
