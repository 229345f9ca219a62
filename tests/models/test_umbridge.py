"""UM-Bridge, against the real package's server, and against a server that misbehaves as that one cannot."""

import contextlib
import json
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import steinray as sr
from harness import free_port, opened
from models.bridge_server import decay, slopes
from models.probing import evaluate
from steinray._jobs.umbridge_spec import UMBridgeSpec
from steinray._models.base import Order
from steinray._models.calls import CallLog
from steinray._models.external import umbridge_http
from steinray_workers import RayPool

Y = np.array([5.6, 3.6, np.nan, 1.7, 1.0, 0.9])
PRIOR = {"a": "normal(5, 1)", "sigma": "halfnormal(1)", "k": "lognormal(0, 1)", "offset": 0.5}
Z = np.array([[-1, 0.3, 0.2], [1, -0.5, 0.1], [0.2, 0, -1]])


def target(url, name="plain", config=None, data=Y, prior=PRIOR, **options):
    return sr.InverseProblem(sr.UMBridge(url, name, config, **options), data, prior, "sigma")._target()


def own(prior=PRIOR, **options):
    return sr.InverseProblem(lambda p: decay(**p), Y, prior, "sigma", **options)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_server_gives_the_very_draws_that_the_function_gives(bridge):
    settings = {"seed": 3, "particles": 24, "min_ess": 100, "progress": False}
    served = sr.sample(sr.InverseProblem(sr.UMBridge(bridge, "plain"), Y, PRIOR, "sigma"), **settings)
    direct = sr.sample(own(), **settings)
    assert served.verdict == direct.verdict
    for name, draws in direct.draws.items():
        assert np.array_equal(served.draws[name], draws)


@pytest.mark.parametrize("name", ["rows", "columns", "both"])
@pytest.mark.parametrize(
    "prior", [PRIOR, {"a": 5, "k": "lognormal(0, 1)", "offset": "normal(0, 1)", "sigma": "halfnormal(1)"}]
)
def test_the_servers_derivatives_replace_differences(bridge, name, prior):
    free = [i for i, key in enumerate(["a", "k", "offset"]) if isinstance(prior[key], str)]
    exact = evaluate(own(prior, jacobian=lambda p: slopes(**p)[:, free])._target(), Z, Order.CURVATURE)
    got = evaluate(target(bridge, name, prior=prior), Z, Order.CURVATURE)
    assert got.tally.calls == len(Z)
    np.testing.assert_allclose(got.points.gradient, exact.points.gradient, rtol=1e-12)
    np.testing.assert_allclose(got.curvature, exact.curvature, rtol=1e-12)


def test_wrong_derivatives_are_caught_and_can_be_turned_off(bridge):
    forward = sr.UMBridge(bridge, "columns", {"slope_factor": -1})
    with pytest.raises(sr.ModelError, match="the server's derivative disagrees"):
        sr.sample(sr.InverseProblem(forward, Y, PRIOR, "sigma"), init="prior", particles=8, seed=0, progress=False)
    got = evaluate(target(bridge, "columns", {"slope_factor": -1}, derivatives=False), Z, Order.GRADIENT)
    assert np.array_equal(got.points.gradient, evaluate(own()._target(), Z, Order.GRADIENT).points.gradient)


def test_output_vectors_can_be_named_outputs(bridge):
    named = evaluate(target(bridge, "both", data={"early": Y[:2], "late": Y[2:]}), Z, Order.GRADIENT).points
    np.testing.assert_allclose(named.gradient, evaluate(target(bridge, "both"), Z, Order.GRADIENT).points.gradient)


def test_a_served_log_density_uses_the_servers_gradient(bridge):
    got = evaluate(sr.LogDensity(sr.UMBridge(bridge, "density"), 2)._target(), [[1, 2]], Order.GRADIENT)
    assert (got.points.energy[0], *got.points.gradient[0], got.tally.calls) == (17, 4, 32, 1)


def test_it_can_be_called_with_a_config_and_then_pickled(bridge):
    forward = sr.UMBridge(bridge + "/", "plain", {"scale": np.float64(2)})
    assert np.array_equal(forward([1, 2, 3]), 2 * decay(1, 2, 3))
    assert np.array_equal(pickle.loads(pickle.dumps(forward))({"a": 1, "rest": [2, 3]}), 2 * decay(1, 2, 3))


@pytest.mark.parametrize(
    ("fault", "what"),
    [
        ("nan", "forward returned nan"),
        ("-inf", "forward returned -inf"),
        ("raise", "server at {url} answered /Evaluate with status 500: 500 Internal Server Error"),
        ("hang", "server at {url} did not answer /Evaluate within timeout=1.5 seconds"),
    ],
)
def test_nan_a_plain_500_or_silence_rejects_that_point_alone(bridge, fault, what):
    got = evaluate(target(bridge, config={"fault": fault, "above": 5.5}, timeout=1.5), Z)
    assert np.isfinite(got.points.energy).tolist() == [True, False, True]
    (failure,) = got.tally.broken_examples + got.tally.not_finite_examples
    assert what.format(url=bridge) in failure.what
    assert failure.values[0] == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "plane"}, "no model 'plane' on the UM-Bridge server at .* Did you mean 'plain'"),
        ({"data": Y[:5]}, r"have the sizes \[2, 4\], but those of data are \[5\]"),
        ({"data": {"late": Y[2:], "early": Y[:2]}}, r"but those of data are \[4, 2\]"),
        ({"prior": PRIOR | {"extra": 1}}, r"have the sizes \[1, 2\], but the parameters hold 4 numbers"),
    ],
)
def test_a_model_that_does_not_fit_is_an_error_before_any_call(bridge, options, message):
    with pytest.raises(sr.ModelError, match=message):
        target(bridge, **options)


@pytest.mark.parametrize(("bound", "most"), [(1, 1), (2, 2)])
def test_max_concurrent_bounds_separate_callers(bridge, bound, most):
    def crowd(_):
        return sr.UMBridge(bridge, "crowd", max_concurrent=bound)([0, 0])[0]

    with ThreadPoolExecutor(6) as threads:
        assert max(threads.map(crowd, range(6))) == most


@contextlib.contextmanager
def scripted(answer):
    """A server that describes a model properly, and leaves /Evaluate to `answer(handler)`. It lists its requests."""
    facts = {"models": ["plain"], "support": {"Evaluate": True}, "inputSizes": [3], "outputSizes": [6]}
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def say(self, status, text, **headers):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(text.encode())

        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            requests.append(self.path)
            with contextlib.suppress(ConnectionError):
                answer(self) if self.path == "/Evaluate" else self.say(200, json.dumps(facts))

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(umbridge_http, "_PAUSES", (0, 0, 0))


def trickle(handler):
    handler.say(200, "")
    for _ in range(100):
        handler.wfile.write(b" ")
        time.sleep(0.1)


@pytest.mark.parametrize(
    ("answer", "what"),
    [
        (lambda h: h.say(307, "", Location="/Elsewhere"), "a redirect, which is not followed"),
        (lambda h: h.say(200, ""), "status 200: nothing"),
        (lambda h: h.say(200, '{"output": [[1, 2]]}'), r"not vectors of sizes [6]"),
        (lambda h: h.say(200, '{"output": "six"}'), r"not vectors of sizes [6]"),
        (lambda h: h.say(400, '{"error": {"type": "InvalidInput", "message": "too hot"}}'), "InvalidInput: too hot"),
        (lambda h: h.say(500, "", EXCEPTION_WHAT="the mesh is tangled"), "status 500: the mesh is tangled"),
        (lambda h: None, "broke off its answer"),
        (trickle, "within timeout=1.5"),
    ],
)
def test_a_strange_answer_is_a_failed_call_that_names_the_server(answer, what, no_pauses):
    with scripted(answer) as (url, requests):
        (failure,) = evaluate(target(url, timeout=1.5), Z[:1]).tally.broken_examples
    assert url in failure.what
    assert what in failure.what
    assert "/Elsewhere" not in requests


@pytest.mark.parametrize("statuses", [(503, 429), (502, 504)])
def test_a_busy_server_is_asked_again(no_pauses, statuses):
    answers = iter([*((status, "busy") for status in statuses), (200, '{"output": [[1, 2, 3, 4, 5, 6]]}')])
    with scripted(lambda handler: handler.say(*next(answers))) as (url, _):
        assert sr.UMBridge(url, "plain")([0, 0, 0]).tolist() == [1, 2, 3, 4, 5, 6]


def test_no_connection_is_kept_open():
    def answer(handler):
        handler.say(200, json.dumps({"output": [[handler.headers["Connection"] == "close"] * 6]}))

    with scripted(answer) as (url, _):
        assert sr.UMBridge(url, "plain")([0, 0, 0]).all()


@pytest.mark.slow
def test_a_job_asks_for_the_sizes_once_however_many_workers_load_it():
    with scripted(None) as (url, requests), RayPool(workers=3) as pool:
        with opened(pool, sr.InverseProblem(sr.UMBridge(url, "plain"), Y, PRIOR, "sigma")) as workers:
            workers._pool.work(lambda: None, lambda: workers._pool.ready == 3, lambda: None)
        assert requests == ["/Info", "/ModelInfo", "/InputSizes", "/OutputSizes"]


def test_a_server_that_stays_silent_or_goes_away_ends_the_run(no_pauses):
    with scripted(lambda handler: None) as (url, _):
        later = target(url)
        with pytest.raises(sr.ModelError, match=f"At 10 calls in a row, the UM-Bridge server at {url}"):
            evaluate(target(url), np.zeros((12, 3)))
    with pytest.raises(sr.ModelError, match=f"Cannot reach the UM-Bridge server at {url}"):
        evaluate(later, Z)


def test_an_error_does_not_show_a_password(no_pauses):
    with pytest.raises(sr.ModelError, match=r"server at http://127\.0\.0\.1") as caught:
        target(f"http://me:hush@127.0.0.1:{free_port()}")
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize(
    "options",
    [
        *({"url": url} for url in ("localhost:4242", "ftp://localhost", "http://", "http://localhost:x", None)),
        {"name": ""},
        {"config": {"a": object()}},
        {"config": [1]},
        {"timeout": 0},
        {"max_concurrent": 0},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(sr.InputError, match=f"^{next(iter(options))} must"):
        sr.UMBridge(**{"url": "http://127.0.0.1:4242", "name": "plain"} | options)


def spec(url, **changes):
    body = {"kind": "umbridge", "url": url, "name": "plain", "data": [1, None, 3, 4, 5, 6], "noise": "sigma"}
    return UMBridgeSpec.model_validate(body | {"prior": PRIOR} | changes)


def test_the_coordinator_checks_a_job_without_a_word_to_the_server():
    with scripted(None) as (url, requests):
        assert spec(url).runs_code
        assert spec(url).preview() is None
        assert not requests
        spec(url).load()._target()
        assert requests


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"url": "ftp://localhost"}, "model.url"),
        ({"data": [None]}, "model.data"),
        ({"noise": "sigm"}, "model.noise"),
        ({"data": [0.5], "noise": {"kind": "poisson"}}, "model.data"),
        ({"prior": {"a": "norml(0, 1)"}}, "model.prior"),
        ({"prior": {}}, "model.prior"),
    ],
)
def test_a_bad_job_names_its_field(changes, field):
    with pytest.raises(sr.InputError) as caught:
        spec(**{"url": "http://127.0.0.1:4242"} | changes).preview()
    assert caught.value.errors[0][0] == field


@pytest.mark.parametrize("name", ["rows", "both"])
def test_the_servers_derivatives_serve_as_an_operator(bridge, name):
    served, exact = target(bridge, name), own(jacobian=lambda p: slopes(**p)[:, :2])._target()
    log, values = CallLog(), exact.to_user(Z[:1])[0]
    got, wanted = served.tangent(Z[0], values, log)[2], exact.tangent(Z[0], values, CallLog())[2]
    np.testing.assert_allclose(got.gradient(), wanted.gradient(), rtol=1e-12)
    np.testing.assert_allclose(got.times(Z[1:2], 1e-7), wanted.times(Z[1:2], 1e-7), rtol=1e-4)
    assert log.calls == 3


def test_the_subspace_solver_checks_the_servers_adjoint(bridge):
    model = sr.InverseProblem(sr.UMBridge(bridge, "rows", {"slope_factor": 2}), Y, PRIOR, "sigma")
    with pytest.raises(sr.ModelError, match="adjoint of the server's derivative"):
        sr.sample(model, solver="subspace", seed=0, progress=False)
