"""One suite over the in-process pool and Ray's."""

import os
import time
from types import SimpleNamespace

import numpy as np
import pytest
import ray
import threadpoolctl

import steinray as sr
from harness import QUICK, evaluated, opened, until
from steinray._models.base import Frame, Order
from steinray._pool import Ledger
from steinray_workers import RayPool, _actor

TIMES = np.linspace(0, 2, 6)
MODELS = {
    "vectorized": sr.examples.double_banana(),
    "finite differences": sr.InverseProblem(
        lambda p: p["a"] * np.exp(-p["k"] * TIMES),
        2 * np.exp(-TIMES) + 0.1 * np.cos(9 * TIMES),
        {"a": "normal(0, 5)", "k": "lognormal(0, 1)", "sigma": "halfnormal(1)"},
        "sigma",
    ),
    "indefinite Hessian": sr.LogDensity(
        lambda x: -3 * np.log1p(x**2).sum(),
        3,
        grad=lambda x: -6 * x / (1 + x**2),
        hessian=lambda x: np.diag(-6 * (1 - x**2) / (1 + x**2) ** 2),
    ),
}


@pytest.fixture(scope="module")
def two():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "4")  # as a user's shell may have it
        with RayPool(workers=2) as pool:
            yield pool


@pytest.fixture(scope="module")
def one(two):
    with RayPool(workers=1) as pool:
        yield pool


def nothing():
    pass


@pytest.mark.parametrize("name", MODELS)
def test_one_worker_two_workers_and_this_process_give_the_same_transport(one, two, name):
    settings = {"seed": 0, "particles": 40, "verify": False, "tolerance": 0, "max_iterations": 5, "progress": False}
    here, *others = (sr.sample(MODELS[name], pool=pool, **settings) for pool in (None, one, two))
    for other in others:
        assert (other.stats.rounds, other.stats.model_calls) == (here.stats.rounds, here.stats.model_calls)
        for parameter, particles in here.particles.items():
            np.testing.assert_allclose(other.particles[parameter], particles, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("on_ray", [False, True])
def test_the_protocol(two, on_ray):
    x = np.random.default_rng(0).normal(size=(23, 3))
    with opened(two if on_ray else None, MODELS["indefinite Hessian"]) as workers:
        batch = evaluated(workers, x, Order.CURVATURE)
        np.testing.assert_allclose(batch.points.energy, 3 * np.log1p(x**2).sum(1))
        np.testing.assert_allclose(batch.points.gradient, 6 * x / (1 + x**2))
        assert sum(count for _, count in batch.parts) == len(x)

        shared = workers.share(np.eye(3))
        tasks = [(handle, shared) for handle, _ in batch.parts]
        counts, kept = zip(*workers.map(lambda a, mask: (len(a), (a * mask).sum(2)), tasks, nothing), strict=True)
        assert list(counts) == [count for _, count in batch.parts]
        ((diagonals, _),) = workers.map(lambda *parts: (np.concatenate(parts), None), [kept], nothing)
        np.testing.assert_allclose(diagonals, 6 * (1 - x**2) / (1 + x**2) ** 2)

        assert not evaluated(workers, x[:1]).parts
        np.testing.assert_array_equal(np.vstack(workers.ask("from_user", [x[:2], x[2:]], nothing)), x)


def both_actors(workers):
    """Rounds go on until the second actor has joined. The model's value is its process id."""
    return until(lambda: len(set(evaluated(workers, np.zeros((8, 1))).points.energy)) == 2)


def test_a_slow_point_holds_up_one_actor_and_the_other_takes_the_rest(two, tmp_path):
    count = 64

    def logp(x):
        if x[0]:
            (tmp_path / str(x[0])).touch()
            time.sleep(0.001)
        while x[0] == 1 and len(list(tmp_path.iterdir())) < 3 * count // 4:  # fixed halves would never get there
            time.sleep(0.01)
        time.sleep(0.04 * (x[0] == 0))
        return -os.getpid()

    with opened(two, sr.LogDensity(logp, 1)) as workers:
        both_actors(workers)
        workers.even = False  # those points all cost the same, which earns the next round fixed halves
        actors = evaluated(workers, np.arange(1.0, count + 1)[:, None]).points.energy
    assert (actors == actors[0]).sum() <= count // 2


def test_points_of_equal_cost_stay_in_one_chunk_each_until_their_costs_differ(two):
    def chunks(seconds):
        x = np.array(seconds, float)[:, None]
        return len(evaluated(workers, x, Order.CURVATURE).parts)

    def logp(x):
        clock[0] += x[0] / 50
        return -os.getpid()

    def factory():
        _actor.time = SimpleNamespace(perf_counter=lambda: clock[0])  # in the actor: a point takes as long as it says
        return sr.LogDensity(logp, 1, grad=np.zeros_like, hessian=lambda x: -np.eye(1))

    clock = [0.0]
    with opened(two, factory) as workers:
        until(lambda: len(set(evaluated(workers, np.arange(8.0)[:, None]).points.energy)) == 2)
        assert chunks([1] * 32) > 8
        assert [chunks([1] * 32) for _ in range(3)] == [2, 2, 2]
        chunks([1] * 16 + [3] * 16)
        assert chunks([1] * 32) > 8


def test_ray_keeps_no_long_history(two):
    """Its head would otherwise grow with every task and every job."""
    unplaceable = ray.remote(num_cpus=3)(type("Unplaceable", (), {}))
    for _ in range(150):
        ray.kill(unplaceable.remote())
    time.sleep(2)  # Ray reports tasks once a second
    until(lambda: len(ray._private.state.actors()) == 100, 20)
    assert not ray._private.state.state._connect_and_get_accessor().get_task_events()


def test_two_actors_have_different_random_streams(two):
    def logp(x):
        return np.random.random() if x[0] else -os.getpid()  # noqa: NPY002  (what an unseeded simulator uses)

    with opened(two, sr.LogDensity(logp, 1)) as workers:
        both_actors(workers)
        assert len(set(evaluated(workers, np.ones((8, 1))).points.energy)) == 8


@pytest.mark.parametrize("cpus", [1, 2])
def test_a_model_that_uses_blas_gets_as_many_threads_as_its_actor_has_cpus(two, cpus):
    def threads(_):
        counts = {library["num_threads"] for library in threadpoolctl.threadpool_info()}
        (count,) = counts | {int(os.environ[name]) for name in ("OPENBLAS_NUM_THREADS", "PJRT_NPROC")}
        return -count

    with RayPool(workers=1, cpus_per_worker=cpus) as pool, opened(pool, sr.LogDensity(threads, 1)) as workers:
        workers.map(lambda: (None, None), [()], nothing)  # the library's own arithmetic borrows the limit
        assert evaluated(workers, np.zeros((1, 1))).points.energy == [cpus]


def test_an_error_in_the_model_is_raised_as_it_is_here_and_frees_the_actors(two):
    def logp(x):
        raise ZeroDivisionError("no such pipe")

    with pytest.raises(sr.ModelError, match=r"(?s)ZeroDivisionError: no such pipe.*in logp") as caught:
        sr.sample(sr.LogDensity(logp, 2), pool=two, progress=False, **QUICK)
    assert len(caught.value.parameters["x"]) == 2
    until(lambda: ray.available_resources().get("CPU") == 2)


@pytest.mark.parametrize("shape", [{"workers": 3}, {"cpus_per_worker": 3}, {"gpus_per_worker": 1}])
def test_actors_that_cannot_be_placed_are_an_error_and_not_a_wait(two, shape):
    with RayPool(**shape) as pool, pytest.raises(sr.ClusterError, match=next(iter(shape))):
        sr.sample(MODELS["vectorized"], pool=pool)
    assert ray.is_initialized()  # the first pool still has its claim


def test_bad_arguments():
    with pytest.raises(sr.InputError, match="workers"):
        RayPool(workers=0)


def test_a_slow_points_differences_reach_the_archive_one_by_one_and_are_made_once(two, tmp_path):
    def forward(x):
        with (tmp_path / "log").open("ab") as log:
            log.write(x.tobytes())
        time.sleep(0.8)
        return [x.sum()]

    deliveries = []
    ledger = Ledger([bytes(8)], 1, lambda _: [call for calls in deliveries for call in calls], deliveries.append)
    with opened(two, sr.InverseProblem(forward, [1], sr.Gaussian(np.zeros(2), sd=1), 1)) as workers:
        batch = workers.evaluate(np.zeros((1, 2)), Order.GRADIENT, Frame(), nothing, ledger)
    assert [len(calls) for calls in deliveries] == [1, 1, 1]
    assert batch.tally.calls == len(np.fromfile(tmp_path / "log", complex)) == 3
    np.testing.assert_allclose(batch.points.gradient, [[-1, -1]])


@pytest.mark.parametrize("named", [None, "1"])
def test_an_embedded_actor_sees_only_the_gpus_that_the_user_names(two, monkeypatch, named):
    def model():
        assert os.environ["CUDA_VISIBLE_DEVICES"] == (named or "")
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        return sr.examples.double_banana()

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", named) if named else monkeypatch.delenv("CUDA_VISIBLE_DEVICES", False)
    with opened(two, model) as workers:
        assert workers.description.dimension == 2


def test_a_limit_that_is_no_number_is_named(monkeypatch):
    monkeypatch.setenv("STEINRAY_MAX_WORKERS", "lots")
    with pytest.raises(sr.InputError, match="STEINRAY_MAX_WORKERS must be a positive integer"), RayPool():
        pass
