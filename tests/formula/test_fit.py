"""Formula jobs from end to end: the model that is built, `steinray fit`, and the service."""

import base64
import csv
import json
import re
import shlex

import numpy as np
import pytest
from scipy import stats

import steinray as sr
from benchmarks import cases
from harness import QUICK, ROOT, TOKEN, Service, needs_cases
from steinray._jobs.formula_spec import FormulaSpec
from steinray._models.base import Order
from steinray._models.calls import CallLog
from steinray_cli._main import main

X, Y, ERROR = np.array([[0.5, 1, 2, 3, 4, 5], [2, 3, 6, 7, 8, 12], [0.5, 0.5, 1, 1, 2, 2]])
TABLE = "x,y,err (abs)\n" + "".join(f"{x},{y},{error}\n" for x, y, error in zip(X, Y, ERROR, strict=True))
LINE = {
    "kind": "formula",
    "formula": "y ~ a + b * x",
    "data": TABLE,
    "prior": {"a": "normal(0, 5)", "b": "normal(0, 5)"},
}
ARGUMENTS = ["y ~ a + b * x", "--prior", "a=normal(0, 5)", "--prior", "b ~ normal(0, 5)"]
SHORT = ["--seed", "1", "--particles", "16", "--max-iterations", "2", "--no-verify"]


def load(**changes):
    return FormulaSpec(**LINE | changes).load()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), "--cpus", "1", "--no-code") as running:
        yield running


@pytest.fixture
def fit(tmp_path, capsys):
    def run(content, *arguments):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return main(["fit", str(tmp_path / "data.csv"), *arguments]), *capsys.readouterr()

    return run


@needs_cases
@pytest.mark.parametrize(
    ("case", "formula", "priors"),
    [
        (
            "misra1a",
            "y ~ b1 * (1 - exp(-b2 * x))",
            ["b1=uniform(0, 10000)", "b2=loguniform(1e-6, 0.1)", "sigma=halfnormal(10)"],
        ),
        pytest.param(
            "thurber",
            "y ~ (b1 + b2*x + b3*x^2 + b4*x^3) / (1 + b5*x + b6*x**2 + b7*x**3)",
            [f"b{i}=normal(0, {sd})" for i, sd in enumerate([2000, 2000, 1000, 200, 2, 1, 0.2], 1)]
            + ["sigma=halfnormal(100)"],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["misra1a", "thurber"],
)
def test_nist_problems_are_verified_and_accurate(fit, case, formula, priors):
    table = (cases.FOLDER / case / "data.csv").read_bytes()
    code, out, _ = fit(
        table, formula, *(f"--prior={prior}" for prior in priors), "--seed=0", "--min-ess=3000", "--json"
    )
    result = json.loads(out)
    assert (code, result["verdict"]["status"]) == (0, "verified")
    assert max(cases.errors(case, {name: np.array(draws) for name, draws in result["draws"].items()})) < 0.1


def test_a_column_of_sds_gives_the_closed_form():
    design = np.c_[np.ones_like(X), X] / ERROR[:, None]
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 25)
    result = sr.sample(load(noise="`err (abs)`"), seed=0, min_ess=3000, progress=False)
    draws, sd = np.array([result.draws["a"], result.draws["b"]]), np.sqrt(np.diag(covariance))
    assert (result.verdict.status, result.verdict.warnings) == ("verified", [])
    assert abs((draws.mean(1) - covariance @ design.T @ (Y / ERROR)) / sd).max() < 0.1
    assert abs((np.cov(draws) - covariance) / np.outer(sd, sd)).max() < 0.15


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (0.7, lambda f, s: stats.norm(f, 0.7)),
        ("0.7", lambda f, s: stats.norm(f, 0.7)),
        (None, lambda f, s: stats.norm(f, s)),
        ("sigma", lambda f, s: stats.norm(f, s)),
        ("normal(`err (abs)`, proportional=sigma)", lambda f, s: stats.norm(f, np.hypot(ERROR, s * f))),
        ("LogNormal(sigma)", lambda f, s: stats.lognorm(s, scale=f)),
        ("student_t(sigma, 4)", lambda f, s: stats.t(4, f, s)),
        ({"kind": "student_t", "sd": "err (abs)", "df": "sigma"}, lambda f, s: stats.t(s, f, ERROR)),
        ("laplace(sigma)", lambda f, s: stats.laplace(f, s)),
        ("0.5 + sigma*F", lambda f, s: stats.norm(f, 0.5 + s * f)),
        ("sqrt(x) * max(sigma, `err (abs)`)", lambda f, s: stats.norm(f, X**0.5 * np.maximum(s, ERROR))),
        ("student_t(pow(F, sigma), df = 2 + x)", lambda f, s: stats.t(2 + X, f, f**s)),
        ("poisson", lambda f, s: stats.poisson(f)),
        ("negative_binomial(sigma)", lambda f, s: stats.nbinom(1 / s, 1 / (1 + s * f))),
    ],
    ids=lambda value: "" if callable(value) else str(value),
)
def test_the_density_is_scipys_and_the_gradient_is_exact(noise, law):
    unknown = {"sigma": "lognormal(0, 1)"} if noise is None or "sigma" in str(noise) else {}
    prior = {"b": "lognormal(0, 1)", **unknown, "c": "2", "a": "lognormal(0, 1)"}
    target = load(formula="y ~ a * x^b + c / pi", prior=prior, noise=noise)._target()

    def energy(z):
        b, a = np.exp(z[[0, -1]])
        frozen = law(a * X**b + 2 / np.pi, np.exp(z[1]))
        return -getattr(frozen, "logpdf" if hasattr(frozen, "pdf") else "logpmf")(Y).sum() - stats.norm.logpdf(z).sum()

    z = np.random.default_rng(0).normal(0, 0.3, (3, 2 + len(unknown)))
    points = target.evaluate(z, Order.GRADIENT, None, CallLog())[0]
    slopes = [[(energy(row + step) - energy(row - step)) / 2e-6 for step in 1e-6 * np.eye(len(row))] for row in z]
    np.testing.assert_allclose(points.energy, list(map(energy, z)), rtol=1e-10)
    np.testing.assert_allclose(points.gradient, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("log(y) ~ a + b * x", "x,y\n" + "".join(f"{x},{np.exp(y)}\n" for x, y in zip(X, Y, strict=True))),
        ("y ~ a + b * sigma", TABLE.replace("x,", "sigma,")),
        ("sigma ~ a + b * x", TABLE.replace(",y,", ",sigma,")),
        ("y ~ a + b * pi", TABLE.replace("x,", "pi,")),
    ],
    ids=["a transformed left side", "sigma on the right", "sigma on the left", "a column called pi"],
)
def test_another_spelling_is_the_same_model(formula, data):
    models, z = [load(), load(formula=formula, data=data)], np.full((1, 3), 0.1)
    first, second = (model._target().evaluate(z, Order.VALUE, None, CallLog())[0].energy for model in models)
    assert np.isfinite(first)
    assert first == pytest.approx(second)


@pytest.mark.parametrize(
    ("changes", "field", "complaint"),
    [
        ({"formula": "yy ~ a + b * x"}, "formula", "no column 'yy'. Did you mean the column y?"),
        (
            {"formula": "y ~ a + b * xs"},
            "formula",
            "'xs' has no prior, and is not a column. Did you mean the column x?",
        ),
        ({"formula": "y ~ a + b * err"}, "formula", "Did you mean the column `err (abs)`?"),
        (
            {"formula": "y ~ a + b * x + k"},
            "prior",
            "k = uniform(LOW, HIGH). In the table, y runs from 2 to 12, x runs",
        ),
        ({"formula": "y ~ a + bb * x"}, "prior", "Did you mean 'b', which has a prior?"),
        ({"formula": "y ~ a + b * x / X"}, "formula", "'X' has no prior"),
        ({"formula": "y ~ a + b * x^n", "data": "x,y,N\n1,2,3\n2,3,4"}, "prior", "If it is that column, write N"),
        ({"formula": "y ~ a + b * x / km", "data": "x,y,Km\n1,2,3\n2,3,3"}, "prior", "If it is a parameter, give"),
        ({"formula": "y ~ a * x"}, "prior", "'b' has a prior, but is in neither"),
        ({"prior": LINE["prior"] | {"sigam": "halfnormal(1)"}}, "prior", "Did you mean 'sigma'?"),
        ({"prior": LINE["prior"] | {"x": 1}}, "prior", "'x' is a column, and has a prior too"),
        ({"prior": {"a": "norml(0, 1)", "b": 1}}, "prior", "Did you mean 'normal'?"),
        ({"prior": {"a": 1, "b": 1}}, "formula", "no free parameter"),
        ({"formula": "y - a ~ b * x"}, "formula", "'a' is left of ~"),
        ({"formula": "1 ~ a + b * x"}, "formula", "Left of ~ must be"),
        ({"formula": "y ~ a + b * x / sigma"}, "noise", "sigma is in the formula"),
        ({"formula": "y ~ a + b / (x - 2)"}, "formula", "At row 4 (x = 2), it is not finite"),
        ({"formula": "log(y - 3) ~ a + b * x"}, "data", "Row 2: the left side of the formula is nan"),
        ({"noise": "s"}, "prior", "such as s = halfnormal(SD). In the table, y runs from 2 to 12"),
        ({"noise": "a"}, "noise", "'a' belongs to the noise"),
        ({"noise": "1 + s*F"}, "prior", "'s' has no prior"),
        ({"noise": "a * F"}, "noise", "'a' belongs to the noise"),
        ({"noise": "2 * (F"}, "noise", "At its end: expected"),
        ({"noise": "-1"}, "noise", "must be positive"),
        ({"noise": "student(1, 4)"}, "noise", "Did you mean 'student_t'?"),
        ({"noise": "student-t(3, 4)"}, "noise", "Did you mean 'student_t'?"),
        ({"noise": "2,5"}, "noise", "'2,5' is neither a number nor a column. Write decimals with a point"),
        ({"noise": "5%"}, "noise", "5% of the prediction as 0.05*F"),
        ({"noise": "laplace(2,5)"}, "noise", "Write decimals with a point"),
        ({"prior": {"a": "normal(0,5, 1)", "b": 1}}, "prior", "Write decimals with a point"),
        ({"prior": {"a": "normal(0, 1)", "b": "2,5"}}, "prior", "Write decimals with a point"),
        ({"prior": {"a": "normal(0, 1), b = normal(0, 1)", "b": 1}}, "prior", "holds several priors"),
        ({"prior": {"a": "a = normal(0, 1)", "b": 1}}, "prior", "and no name before it"),
        ({"noise": "student_t(1)"}, "noise", "It should be student_t(sd, df)"),
        ({"noise": "poisson()", "data": "x,y\n1,2\n\n2,2.5"}, "data", "Row 4: poisson noise takes counts"),
        ({"noise": "e", "data": "x,y,e\n1,2,1\n2,3,0"}, "data", "Row 3: the noise's column 'e' must be above 0"),
        ({"data": None}, "data", "exactly one of"),
        ({"data": None, "data_base64": "x,y"}, "data_base64", "not base64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_names_its_field(changes, field, complaint):
    with pytest.raises(sr.InputError, match=re.escape(complaint)) as caught:
        load(**changes)
    assert [name for name, _ in caught.value.errors] == [f"model.{field}"]


def test_what_was_chosen_or_left_out_is_printed(fit):
    code, out, _ = fit(TABLE.replace("x,", "X,") + "6,,1\n", *ARGUMENTS, *SHORT)
    assert code == 0
    assert f"warning: The prior sigma = halfnormal({2 * Y.std():.2g}) was chosen" in out
    assert "warning: 1 of 7 rows was left out for an empty cell in 'y': row 8." in out
    assert "warning: 'x' was taken to be the column 'X'." in out


@pytest.mark.parametrize(("formula", "header"), [("y ~ a * x + b * z", "X,Y,Z"), ("y ~ a * x + b * dose", "x,y,Dose")])
def test_a_second_predictor_may_differ_in_case_where_that_hides_no_prior(formula, header):
    notes = load(formula=formula, data=TABLE.replace("x,y,err (abs)", header)).notes
    assert any(note.endswith(f"taken to be the column {header.split(',')[2]!r}.") for note in notes)


def test_a_saved_table_gives_the_draws_of_the_clean_one(fit):
    saved = "Größen\r\n\r\n" + TABLE.upper().replace(",", " ; ").replace(".", ",").replace("\n", "\r\n")
    clean, other = (json.loads(fit(t, *ARGUMENTS, *SHORT, "--json")[1]) for t in (TABLE, saved.encode("utf-16")))
    assert clean["draws"] == other["draws"]


@pytest.mark.parametrize(
    ("content", "arguments", "complaint"),
    [
        ("x,y\n1,two", ARGUMENTS, "data.csv: Row 2, column 'y': 'two' is not a number"),
        (TABLE, ["y ~ a.b"], "the formula: At character 6"),
        (TABLE, ARGUMENTS[:3], "--prior: 'b' has no prior"),
        (TABLE, [*ARGUMENTS, "--prior", "a=1"], "--prior: 'a' is given twice"),
        (TABLE, [*ARGUMENTS, "--prior", "normal(0, 1)"], "should be like 'a=normal(0, 10)'"),
        (TABLE, [*ARGUMENTS, "--noise", ""], "--noise: It must be a sd"),
        (TABLE, [*ARGUMENTS, "--particles", "1,000"], "particles: Input should be a number with no comma in it"),
    ],
    ids=["table", "formula", "no prior", "two priors", "no name", "noise", "comma"],
)
def test_bad_input_exits_with_2(fit, content, arguments, complaint):
    code, out, err = fit(content, *arguments)
    assert (code, out) == (2, "")
    assert complaint in err


def test_a_missing_file_is_bad_input(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "absent.csv"), *ARGUMENTS]) == 2
    assert "absent.csv: No such file" in capsys.readouterr().err


@pytest.mark.slow
def test_fit_on_a_service(fit, service, monkeypatch):
    monkeypatch.setenv("STEINRAY_TOKEN", TOKEN)
    here, there = (fit(TABLE, *ARGUMENTS, *SHORT, "--json", *url) for url in ([], ["--url", service.url]))
    assert "was chosen" in there[2]
    here, there = json.loads(here[1]), json.loads(there[1])
    assert there["verdict"] == here["verdict"]
    np.testing.assert_allclose(there["draws"]["b"], here["draws"]["b"], rtol=1e-5)


def test_the_service_refuses_at_submission(service):
    before = len(service.http.get("/v1/jobs").json()["jobs"])
    for changes, field in [
        ({"formula": "y ~ __import__('os')"}, "model.formula"),
        ({"data": None, "data_base64": base64.b64encode(b"x;y\n1;1.234").decode()}, "model.data_base64"),
        ({"prior": {"a": [1, 2]}}, "model.prior.a"),
    ]:
        answer = service.http.post("/v1/jobs", json={"model": LINE | changes})
        assert (answer.status_code, [fault["field"] for fault in answer.json()["errors"]]) == (422, [field])
    assert len(service.http.get("/v1/jobs").json()["jobs"]) == before


def test_a_name_is_not_a_spreadsheet_formula_in_the_csv(service):
    prior = {"=1+1": "normal(0, 5)", "@b": "normal(0, 5)"}
    job = service.client.submit(LINE | {"formula": "y ~ `=1+1` + `@b` * x", "prior": prior}, **QUICK)
    assert list(job.result().draws) == ["=1+1", "@b", "sigma"]
    download = service.http.get(f"/v1/jobs/{job.id}/result", params={"format": "csv"})
    assert next(csv.reader(download.text.splitlines())) == ["chain", "draw", "'=1+1", "'@b", "sigma"]


def test_the_manuals_examples(service, tmp_path, monkeypatch, capsys):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "formulas.md").read_text(), re.DOTALL))
    (tmp_path / "decay.csv").write_text(blocks["csv"])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STEINRAY_URL", service.url)
    monkeypatch.setenv("STEINRAY_TOKEN", TOKEN)
    assert main([*shlex.split(blocks["sh"])[1:], "--seed=0"]) == 0
    assert "\nverified:" in capsys.readouterr().out
    exec(blocks["python"], names := {})
    assert np.median(names["result"].draws["k"]) == pytest.approx(0.4, rel=0.05)
