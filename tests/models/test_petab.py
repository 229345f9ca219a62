"""What a PEtab problem means, on small problems that have a closed form."""

import pickle
from functools import partial

import libsbml
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import steinray as sr
from models.petab_problems import DECAY, sbml, write
from models.probing import assert_is_quadrature, central, evaluate, numerical_gradient
from steinray._models.base import Order
from steinray._store.identity import identity_of

approx = partial(pytest.approx, rel=1e-6, abs=1e-7)


@pytest.fixture
def load(tmp_path):
    return lambda *arguments, **tables: sr.from_petab(write(tmp_path, *arguments, **tables))


def rows(experiment, times, observables="y"):
    return [f"{name}|{experiment}|{time}|1" for name in observables for time in times]


def predicted(model, **p):
    return model.evaluate({"k": 0.5} | p).predicted


def test_version_1_conditions_set_parameters_species_and_sizes(load):
    model = load(
        1,
        DECAY | {"parameters": {"k": 1, "a0": 1, "other": 7}},
        parameter=["k|lin|0|9|0.5|1", "first|log|1|9|3|1", "known|lin|0|9|4|0"],
        condition=["conditionId|a0|A|V", "plain|||", "by_a0|first||", "by_a|5|known|3", "by_model||other|"],
        observable=["y|A|1", "z|A * V + B|1"],
        measurement=[*rows("plain", [2, 0]), *rows("by_a0", [2]), *rows("by_a", [2], "yz"), *rows("by_model", [0])],
    )
    left = np.exp(-1)
    assert predicted(model, first=3) == approx([2 * left, 2, 6 * left, 4 * left, 12 * left + 4 - 4 * left, 7])


def test_version_1_pre_equilibration_keeps_states_and_restores_constants(load):
    source = {"species": {"A": 0, "B": 1}, "parameters": {"k": 1, "flow": 2}, "reactions": [("", "A", "flow - k*A")]}
    model = load(
        1,
        source,
        condition=["conditionId|flow|B", "before|5|3", "after||", "reset|1|8"],
        observable=["y|A|1", "z|B|1"],
        measurement=[
            "+preequilibrationConditionId",
            *(f"{row}|before" for row in [*rows("after", [0, 2, "inf"]), *rows("after", [1], "z")]),
            "z|reset|0|1|before",
        ],
    )
    assert predicted(model) == approx([10, 4 + 6 * np.exp(-1), 4, 3, 8])


def test_a_condition_may_give_each_its_own_offset_at_no_cost(load):
    model = load(
        1,
        DECAY | {"parameters": {"k": 1, "a0": 1, "offset": 7}},
        parameter=["k|lin|0|9|0.5|1", "offset_c|lin|0|9|3|1"],
        condition=["conditionId|offset", "c|offset_c", "d|2", "e|"],
        observable=["y|A + offset|1"],
        measurement=[*rows("c", [0]), *rows("d", [0]), *rows("e", [0])],
    )
    assert predicted(model, offset_c=3) == approx([5, 4, 9])
    assert list(model._target().description.inputs) == [0]


def test_periods_change_all_at_once_and_before_their_measurements(load):
    model = load(
        2,
        condition=["start|a0|2 * k + 1", "swap|A|B", "swap|B|A", "more|gain|time + A", "start|gain|1"],
        experiment=["e|-2|start", "e|0|swap", "e|0|more", "e|9|start"],
        observable=["y|A|1", "z|gain * B + a0 * time|1"],
        measurement=rows("e", [-2, 0, 2], "yz"),
    )
    a = 4 * np.exp(-1)
    assert predicted(model) == approx([4, 4 - a, (4 - a) / np.e, -4, a * a, a * (4 - (4 - a) / np.e) + 4])


def test_a_new_size_keeps_concentrations_and_amounts_as_each_is_declared(load):
    model = load(
        2,
        {"species": {"A": 3, "B": 1, "n": 5}, "parameters": {"k": 1}, "size": 2},
        condition=["first|V|4", "later|V|8", "later|B|B + V"],
        experiment=["e|0|first", "e|1|later"],
        observable=["x|A|1", "y|B|1", "z|n + k|1"],
        measurement=rows("e", [0, 1], "xyz"),
    )
    assert predicted(model) == approx([3, 3, 1, 5, 5.5, 5.5])


CLOCK = {"parameters": {"k": 1, "x": 0}, "rates": {"x": "k"}}


@pytest.mark.parametrize(
    ("event", "periods", "expected"),
    [
        (("time >= 2", {"x": "10 * x"}, {}), ["0|"], [0, 10, 11]),
        (("time > 2", {"x": "10 * x"}, {}), ["0|", "2|add"], [0, 40, 41]),
        (("x > 3", {"x": "-x"}, {}), ["0|", "2|add"], [0, -4, -3]),
        (("x > 0.5", {"x": "x + 1"}, {}), ["0|", "2|add"], [0, 5, 6]),
        (("x < 9", {"x": "x + 1"}, {"initially": False}), ["0|three"], [4, 5, 6]),
        (("x < 9", {"x": "x + 1"}, {}), ["0|three"], [3, 4, 5]),
        (("time >= -1", {"x": "10 * x"}, {}), ["-3|"], [10.5, 11.5, 12.5]),
        (("time >= 1", {"x": "0"}, {"delay": "2"}), ["0|", "2|add"], [0, 4, 0.5]),
    ],
    ids=["timed", "after a change", "by a change", "only once", "at first", "not at first", "negative", "delayed"],
)
def test_events_follow_the_changes_and_come_before_the_measurements(load, event, periods, expected):
    model = load(
        2,
        CLOCK | {"events": [event]},
        condition=["add|x|x + 3", "three|x|3"],
        experiment=[f"e|{period}" for period in periods],
        observable=["y|x|1"],
        measurement=rows("e", [0, 2, 4]),
    )
    assert predicted(model) == approx(expected)


def test_an_event_of_the_pre_equilibration_is_not_repeated(load):
    source = {"parameters": {"k": 1, "x": 0, "count": 0}, "rates": {"x": "k * (2 - x)"}}
    model = load(
        2,
        source | {"events": [("x > 1", {"count": "count + 1"}, {})]},
        condition=["empty|x|0"],
        experiment=["stay|-inf|", "stay|0|", "again|-inf|", "again|5|empty"],
        observable=["y|count|1"],
        measurement=[*rows("stay", [0, 9]), *rows("again", [5, 9])],
    )
    assert predicted(model) == approx([1, 1, 1, 2])


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    """With a high k it has an event that is still pending at the end, and with a low one its solver fails."""
    source = {
        "parameters": {"k": 1, "x": 0, "w": 1, "count": 0},
        "rates": {"x": "k", "w": "w^2 / (40 * k)"},
        "events": [("x > 1", {"count": "count + 1", "x": "0"}, {"delay": "3"})],
    }
    tables = {"observable": ["y|x + w + 10 * count|1"], "measurement": rows("", [1, 4, 8])}
    return sr.from_petab(write(tmp_path_factory.mktemp("eventful"), 2, source, **tables))


@given(st.lists(st.floats(-3.5, -1), min_size=2, max_size=4))
def test_a_call_does_not_depend_on_those_before_it(eventful, levels):
    z = np.array(levels)[:, None]
    together, alone = evaluate(eventful._target(), z).points, evaluate(eventful._target(), z[-1:]).points
    assert np.array_equal(together.predicted[-1:], alone.predicted, equal_nan=True)


def test_a_solver_that_fails_is_a_failed_call_and_prints_nothing(eventful, load, capfd):
    with pytest.raises(sr.ModelError, match=r"At k=0\.01, the ODE solver failed"):
        eventful.evaluate({"k": 0.01})
    with pytest.raises(sr.ModelError, match="reached no steady state"):
        predicted(load(2, CLOCK, observable=["y|x|1"], measurement=rows("", ["inf"])))
    assert capfd.readouterr() == ("", "")


def test_formulas_may_hold_rules_rates_other_observables_and_local_parameters(load):
    def with_local(model):
        local = model.getReaction(0).getKineticLaw().createLocalParameter()
        local.setId("k")
        local.setValue(9)

    model = load(
        2,
        DECAY | {"parameters": {"k": 1, "a0": 1, "wave": 0}, "rules": {"wave": "sin(time)"}, "change": with_local},
        parameter=["rate|0.01|100|0.5|true"],
        mapping=["rate|r0.k"],
        observable=["x|piecewise(wave, A > 1, max(A, 0.1))|1", "y|r0|1", "z|log(y, 2) + x|1"],
        measurement=rows("", [1, 2], "xyz"),
    )
    x, y = np.array([np.sin(1), 2 / np.e]), np.exp([-0.5, -1])
    assert model.evaluate({"rate": 0.5}).predicted == approx([*x, *y, *(np.log2(y) + x)])


@pytest.mark.parametrize(
    ("version", "columns", "law"),
    [
        (1, "lin|normal", lambda f, s: stats.norm(f, s)),
        (1, "lin|laplace", lambda f, s: stats.laplace(f, s)),
        (1, "log|normal", lambda f, s: stats.lognorm(s, scale=f)),
        (1, "log10|normal", lambda f, s: stats.lognorm(s * np.log(10), scale=f)),
        (1, "log10|laplace", lambda f, s: stats.loglaplace(1 / (s * np.log(10)), scale=f)),
        (2, "log-laplace", lambda f, s: stats.loglaplace(1 / s, scale=f)),
    ],
    ids=lambda value: "" if callable(value) else str(value),
)
def test_the_likelihood_is_scipys(load, version, columns, law):
    header = f"+{'observableTransformation|' * (version == 1)}noiseDistribution"
    condition = "c" * (version == 1)
    model = load(version, observable=[header, f"y|A|0.1 + B / 4|{columns}"], measurement=[f"y|{condition}|2|1.7"])
    a = 2 / np.e
    assert model.evaluate({"k": 0.5}).log_likelihood == approx(law(a, 0.1 + (2 - a) / 4).logpdf(1.7))


TEN = np.log(10)
PRIORS = {
    1: {
        "lin||": stats.uniform(1, 8),
        "log10||": stats.loguniform(1, 9),
        "log10|uniform|2;20": stats.uniform(2, 18),
        "log10|parameterScaleUniform|0.3;2": stats.loguniform(10**0.3, 100),
        "log10|normal|2;3": stats.norm(2, 3),
        "lin|parameterScaleLaplace|2;3": stats.laplace(2, 3),
        "log10|parameterScaleNormal|0.5;0.2": stats.lognorm(0.2 * TEN, scale=10**0.5),
        "log|parameterScaleLaplace|1;0.5": stats.loglaplace(2, scale=np.e),
        "log10|logNormal|1;0.5": stats.lognorm(0.5, scale=np.e),
    },
    2: {
        "|": stats.uniform(1, 8),
        "cauchy|3;5": stats.cauchy(3, 5),
        "chisquare|4": stats.chi2(4),
        "exponential|3": stats.expon(0, 3),
        "gamma|3;5": stats.gamma(3, 0, 5),
        "log-laplace|1;0.5": stats.loglaplace(2, scale=np.e),
        "log-uniform|2;30": stats.loguniform(2, 30),
        "rayleigh|3": stats.rayleigh(0, 3),
    },
}


@pytest.mark.parametrize("version", PRIORS)
def test_each_prior_is_cut_to_its_bounds(load, version):
    table = ["+objectivePriorType|objectivePriorParameters" if version == 1 else "+priorDistribution|priorParameters"]
    for number, entry in enumerate(PRIORS[version]):
        scale, _, law = entry.partition("|")
        table.append(f"p{number}|{scale}|1|9|3|1|{law}" if version == 1 else f"p{number}|1|9|3|true|{entry}")
    names = [f"p{number}" for number in range(len(table) - 1)]
    model = load(version, parameter=table, observable=[f"y|A + {' + '.join(names)}|1"])
    laws, levels = PRIORS[version].values(), np.array([-3, 0, 0.5, 3])
    expected = sum(law.logpdf(3) - np.log(law.cdf(9) - law.cdf(1)) for law in laws)
    assert model.evaluate(dict.fromkeys(names, 3)).log_prior == pytest.approx(expected, abs=1e-12)
    quantiles = [law.ppf(law.cdf(1) + stats.norm.cdf(levels) * (law.cdf(9) - law.cdf(1))) for law in laws]
    np.testing.assert_allclose(model._target().to_user(np.outer(levels, np.ones(len(names)))).T, quantiles, rtol=1e-9)


T = np.repeat([0, 0.5, 1, 2, 3, 5, 8], 2)
Y = np.round(10 * np.exp(-T / 2) + 1 + 0.3 * np.random.default_rng(0).standard_normal(len(T)), 2)
MEAN = "observableParameter1_y * A + offset"
SCALED = {
    "parameter": ["k|log10|0.01|100|0.5|1", "gain|log10|0.01|1000|5|1", "offset|lin|-10|10|1|1", "s|log|0.01|9|1|1"],
    "condition": ["conditionId", "c"],
    "observable": [f"y|{MEAN}|noiseParameter1_y * sqrt(1 + (noiseParameter2_y * ({MEAN}))^2)"],
    "measurement": [
        "+observableParameters|noiseParameters",
        *(f"y|c|{t}|{y}|gain|s;0.1" for t, y in zip(T, Y, strict=True)),
    ],
}


@pytest.fixture(scope="module")
def scaled(tmp_path_factory):
    return sr.from_petab(write(tmp_path_factory.mktemp("scaled"), 1, **SCALED))


def test_scales_offsets_and_noise_cost_no_simulation_and_have_exact_gradients(scaled):
    target = scaled._target()
    z = np.random.default_rng(0).normal(0, 0.3, (3, 4))
    got = evaluate(target, z, Order.CURVATURE)
    assert (got.tally.calls, target.description.observations) == (2 * len(z), len(set(T)))
    np.testing.assert_allclose(got.points.gradient[:, 1:], numerical_gradient(target, z)[:, 1:], rtol=1e-6)
    simulated = got.points.predicted
    by_outputs = central(lambda at: target.energy_given(z, at), simulated, 1e-6)
    np.testing.assert_allclose(target.misfit(z, simulated)[1], by_outputs, rtol=1e-5, atol=1e-5)
    root, alone = evaluate(target, z, Order.ROOT).curvature, evaluate(target, z[1:2], Order.CURVATURE)
    np.testing.assert_allclose(np.eye(4) + root.swapaxes(1, 2) @ root, got.curvature, rtol=1e-10)
    assert np.array_equal(alone.points.gradient[0], got.points.gradient[1])
    assert np.array_equal(alone.curvature[0], got.curvature[1])


def test_the_curvature_ties_a_scale_to_the_dynamics(load):
    model = load(
        2,
        parameter=["k|0|1|0.5|true", "gain|0|10|5|true"],
        observable=["y|gain * A|0.1"],
        measurement=rows("", [1, 2, 3]),
    )
    t, slope = np.arange(1, 4), stats.norm.pdf(0)
    jacobian = 2 * np.exp(-t / 2) * np.array([-5 * t * slope, np.full(3, 10 * slope)]) / 0.1
    curvature = evaluate(model._target(), np.zeros((1, 2)), Order.CURVATURE).curvature[0]
    np.testing.assert_allclose(curvature, np.eye(2) + jacobian @ jacobian.T, rtol=5e-3)


@pytest.mark.parametrize("emulate", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_quadrature_and_predicts_the_measurements(scaled, emulate):
    result = sr.sample(scaled, seed=0, min_ess=2000, progress=False, **({} if emulate else {"emulate": False}))
    (series,) = result._fit.series
    at = result._fit.draws[0]  # of the first chain
    own = scaled.evaluate({name: draws[at] for name, draws in result.draws.items()})
    assert series.predicted[0] == pytest.approx(own.predicted, rel=0.01)
    assert series.log_likelihood[0].sum() == pytest.approx(own.log_likelihood, abs=0.1)
    assert (result.verdict.status, result.emulation is not None) == ("verified", emulate)
    assert not any("does not fit" in warning for warning in result.verdict.warnings)

    def log_density(grid):
        k, gain, offset, s = grid.T[:, :, None]
        mean = 2 * np.exp(gain - np.exp(k) * T) + offset
        return stats.norm.logpdf(Y, mean, np.exp(s) * np.hypot(1, 0.1 * mean)).sum(1)

    draws = result.draws
    drawn = np.c_[np.log(draws["k"]), np.log(draws["gain"]), draws["offset"], np.log(draws["s"])]
    assert_is_quadrature(drawn, log_density, 25)
    curves, new = (sr.predict(scaled, result, draws=100, noise=noise) for noise in (False, True))
    p = {name: values[:, None] for name, values in curves.parameters.items()}
    np.testing.assert_allclose(curves.draws, 2 * p["gain"] * np.exp(-p["k"] * T) + p["offset"], rtol=1e-5)
    assert np.std((new.draws - curves.draws) / p["s"] / np.hypot(1, 0.1 * curves.draws)) == pytest.approx(1, abs=0.08)
    assert list(new.summary()["data"]) == list(Y)
    with pytest.raises(sr.InputError, match="forward= is not supported"):
        sr.predict(scaled, result, forward=np.exp)


@pytest.mark.slow
def test_a_problem_that_estimates_only_a_scale_is_sampled(load):
    model = load(2, parameter=["gain|0|10|5|true"], observable=["y|gain * A|0.1"], measurement=rows("", [0]))
    result = sr.sample(model, seed=0, min_ess=2000, progress=False)
    assert result.verdict.status == "verified"
    assert (result.draws["gain"].mean(), result.draws["gain"].std()) == pytest.approx((0.5, 0.05), abs=0.005)


def test_a_misfit_names_its_observable(load):
    model = load(2, observable=["y|A|0.01", "z|B|9"], measurement=rows("", [1, 2, 3], "yz"))
    target = model._target()
    best = evaluate(target, [[-2.5]]).points
    (warning,) = target.fit_warnings(best.x, best.predicted)
    assert warning.startswith("The model does not fit data['y']")


def test_a_store_knows_a_pickled_problem_and_tells_it_from_another(scaled, load):
    own, copy = (identity_of(model._target()) for model in (scaled, pickle.loads(pickle.dumps(scaled))))
    assert copy == own
    noisier = [row.replace(";0.1", ";0.2") for row in SCALED["measurement"]]
    assert own.difference(identity_of(load(1, **SCALED | {"measurement": noisier})._target())) is not None
    assert identity_of(load(1, DECAY | {"size": 2}, **SCALED)._target()).code != own.code


def algebraic(model):
    model.createAlgebraicRule().setMath(libsbml.parseL3Formula("a0 - 1"))


def composed(model):
    document = model.getSBMLDocument()
    document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    document.setPackageRequired("comp", True)
    other = document.getPlugin("comp").createExternalModelDefinition()
    other.setId("other")
    other.setSource("other.xml")


@pytest.mark.parametrize(
    ("version", "changes", "message"),
    [
        (1, {"measurement": ["unknown|c|1|1"]}, "not a valid PEtab problem.*unknown"),
        (1, {"parameter": ["k|log10|0|1|0.5|1"]}, "not a valid PEtab problem.*positive"),
        (2, {"observable": ["y|A * gain|1"]}, "not a valid PEtab problem.*gain"),
        (2, {"observable": ["y|A + z|1", "z|y|1"]}, "refers to itself"),
        (2, {"observable": ["y|A +|1"]}, "not a valid PEtab problem.*Syntax error"),
        (2, {"config": {"parameter_file": "x"}}, "not a valid PEtab problem.*'parameter_file' was unexpected"),
        (2, {"model": DECAY | {"initial": {"A": "nothing"}}}, "not a valid PEtab problem.*nothing"),
        (2, {"model": "<sbml>"}, "holds no model"),
        (2, {"model": sbml(**DECAY).replace("<sbml", "<!DOCTYPE sbml>\n<sbml")}, "DOCTYPE"),
        (2, {"model": DECAY | {"change": algebraic}}, "an algebraic rule, which is not supported"),
        (2, {"model": DECAY | {"change": composed}}, "package 'comp', which is not supported"),
        (2, {"model": DECAY | {"rates": {"a0": "delay(A, 1)"}}}, "the function delay"),
        (2, {"parameter": ["k|0|inf|1|true"]}, "'k' is flat and has no end"),
        (2, {"parameter": ["k|0|1|1|false"]}, "estimates no parameter"),
        (2, {"parameter": ["+priorDistribution|priorParameters", "k|0|1|1|true|normal|99;1"]}, "has no mass"),
        (2, {"experiment": ["e|5|"], "measurement": rows("e", [1])}, "before its experiment starts at 5"),
        (2, {"measurement": rows("e", [1])}, "experiment.*'e'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_invalid_or_unsupported_is_named(load, version, changes, message):
    with pytest.raises(sr.InputError, match=f"(?s){message}"):
        load(version, **changes)
