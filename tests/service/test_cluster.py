"""A real Ray cluster on loopback: a head with no CPUs, and worker nodes that come and go."""

import os
import signal
import subprocess

import numpy as np
import psutil
import pytest
from ray.cluster_utils import Cluster

import steinray as sr
from harness import BANANA, QUICK, STEINRAY, Gate, Service, end_all, free_port, same_draws, survivors, until
from steinray_client import ServiceError
from steinray_workers._connection import loopback_only
from steinray_workers._scratch import scratch_folder

# A dead node is noticed in seconds, and a busy machine is not taken for one.
NOTICE = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500, "health_check_timeout_ms": 10000}


class Nodes:
    def __init__(self, folder):
        self._cluster, self._workers, self._folder = Cluster(), {}, folder
        self.head = self._start(num_cpus=0, include_dashboard=False, _system_config=NOTICE)
        self.address = self._cluster.address

    def _start(self, **options):
        local = {"node_ip_address": "127.0.0.1", "resources": {"TPU": 0}, "temp_dir": str(self._folder)}
        return self._cluster.add_node(**local, **options)

    def add(self, **options):
        node = self._start(**options)
        self._workers[node.node_id[:8]] = node
        return node.node_id[:8]

    def processes(self, name):
        raylet = psutil.Process(self._workers[name].all_processes["raylet"][0].process.pid)
        return [*raylet.children(recursive=True), raylet]

    def kill(self, name):
        """An actor outlives its raylet by a second or two, in which a quick job could finish."""
        actors = [process for process in survivors(self.processes(name)) if process.name().startswith("ray::Worker")]
        self._cluster.remove_node(self._workers.pop(name), allow_graceful=False)
        until(lambda: not survivors(actors))

    def kill_workers(self):
        for name in list(self._workers):
            self.kill(name)

    def close(self):
        self._cluster.remove_node(self.head, allow_graceful=False)


@pytest.fixture(scope="module")
def cluster():
    with scratch_folder() as folder, loopback_only(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_TMPDIR", str(folder))  # where Ray notes the cluster for address="auto"
        (folder / "ray").mkdir()
        started = Nodes(folder)
        try:
            yield started
        finally:
            started.close()


@pytest.fixture(scope="module")
def head(cluster, tmp_path_factory):
    with Service(tmp_path_factory.mktemp("head"), "--ray-address", cluster.address) as service:
        yield service


@pytest.fixture
def nodes(cluster, head):
    """Each test begins with the head alone."""
    has_cpus(head, 0)
    yield cluster
    cluster.kill_workers()


def has_cpus(service, count):
    until(lambda: service.http.get("/v1/cluster").json()["cpus"] == count)


@pytest.mark.slow
def test_actors_join_as_nodes_arrive_and_a_node_killed_in_each_stage_changes_no_draw(nodes, head, tmp_path):
    # In 30 dimensions the curvature is large enough to lie in its node's object store, and to be lost with it.
    gate, settings = Gate(tmp_path, dimension=30), {"seed": 0, "workers": 2, "tolerance": 0, "max_iterations": 4}
    job = head.client.submit(gate.model, **settings)
    until(lambda: "No node of the cluster" in job.info()["waiting"])
    assert job.state == "queued"
    names, killed = [nodes.add()], []
    gate.wait_for_call()
    for stage in ("start", "transport", "verify"):
        names.append(nodes.add())
        until(lambda: f"job {job.id}: an actor is ready on node {names[-1]}" in head.log.read_text())
        assert len(head.http.get("/v1/cluster").json()["nodes"]) >= 3
        gate.hold_in(job, stage)
        killed.append(names.pop(0))
        nodes.kill(killed[-1])
    gate.open()
    result = job.result()
    gate.assert_accurate(result)
    assert result.stats.failed_calls == 0
    assert len({node for _, node in gate.callers()}) >= 3
    assert all(f"job {job.id}: lost an actor on node {name}" in head.log.read_text() for name in killed)
    assert head.metric("steinray_lost_actors_total") >= 3  # a replacement may be sent to the dead node too
    same_draws(result, head.client.submit(gate.model, **settings).result())


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGSTOP], ids=["shut down", "frozen"])
def test_a_node_that_is_shut_down_or_frozen_changes_no_draw(nodes, head, tmp_path, how):
    gate, settings = Gate(tmp_path, dimension=30), {"seed": 0, "workers": 2, "tolerance": 0, "max_iterations": 4}
    names = nodes.add(), nodes.add()
    job = head.client.submit(gate.model, **settings)
    until(lambda: all(f"job {job.id}: an actor is ready on node {name}" in head.log.read_text() for name in names))
    gate.hold_in(job, "transport")
    processes = nodes.processes(gate.callers()[-1][1])
    try:
        for process in processes:
            process.send_signal(how)
        gate.open()
        result = job.result(timeout=200)
    finally:
        end_all(processes)
    assert result.stats.failed_calls == 0
    same_draws(result, head.client.submit(gate.model, **settings).result())


@pytest.mark.slow
def test_gpus_are_reserved_and_by_default_a_job_spreads_over_new_nodes(nodes, head, tmp_path):
    def on_gpu():
        assert os.environ["CUDA_VISIBLE_DEVICES"] == "0"
        return sr.examples.double_banana()

    def off_gpu():
        assert os.environ["CUDA_VISIBLE_DEVICES"] == ""
        return sr.examples.double_banana()

    nodes.add()
    has_cpus(head, 1)
    with pytest.raises(ServiceError, match="No node can hold an actor of 1 CPU and 1 GPU"):
        head.client.submit(on_gpu, gpus_per_worker=1)
    spreading = head.client.submit(Gate(tmp_path).model)
    until(lambda: head.metric("steinray_actors") == 1)
    nodes.add(num_gpus=1)
    until(lambda: head.metric("steinray_actors") == 2)
    spreading.cancel()
    result = head.client.submit(on_gpu, gpus_per_worker=1, **QUICK).result()
    assert result.settings["workers"] == head.http.get("/v1/cluster").json()["gpus"] == 1
    assert head.client.submit(off_gpu, **QUICK).result().draws["x"].shape == (16, 2)


@pytest.mark.slow
def test_a_pool_joins_by_address(nodes, tmp_path):
    nodes.add()
    script = f"""
import numpy as np, steinray as sr
from steinray_workers import RayPool
with RayPool(address={nodes.address!r}) as pool:
    np.save("x.npy", sr.sample(sr.examples.double_banana(), pool=pool, seed=0, **{QUICK}).particles["x"])
"""
    subprocess.run([STEINRAY[0], "-c", script], cwd=tmp_path, check=True, timeout=200)
    here = sr.sample(sr.examples.double_banana(), seed=0, progress=False, **QUICK)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), here.particles["x"], atol=1e-9)


@pytest.mark.slow
def test_ray_address_is_joined_and_another_address_is_then_refused(nodes, tmp_path):
    name, port = nodes.add(), nodes.address.rpartition(":")[2]
    (tmp_path / "model.py").write_text(f"""
import ray, steinray as sr
assert ray.get_runtime_context().get_node_id().startswith({name!r})
model = sr.examples.double_banana()
""")
    script = f"""
import pytest, ray, steinray as sr
from steinray_workers import RayPool
with RayPool(), RayPool(address="localhost:{port}"), RayPool(address="auto"):
    assert ray.get_runtime_context().gcs_address == {nodes.address!r}
    for other in ("127.0.0.1:{free_port()}", "local"):
        with pytest.raises(sr.ClusterError, match="is connected to the Ray at"), RayPool(address=other):
            pass
"""
    for command in ([*STEINRAY, "run", "model.py", "--particles=16", "--no-verify"], [STEINRAY[0], "-c", script]):
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"RAY_ADDRESS": nodes.address}, check=True, timeout=200)


@pytest.mark.slow
def test_a_frozen_head_fails_the_health_check_and_no_job_and_so_does_a_dead_one(nodes, head):
    nodes.add()
    gcs = nodes.head.all_processes["gcs_server"][0].process
    gcs.send_signal(signal.SIGSTOP)
    try:
        response = head.http.get("/healthz")
        assert (response.status_code, response.json()["code"]) == (503, "cluster_error")
        job = head.client.submit(BANANA, **QUICK)
        until(lambda: "Ray's head" in job.info()["waiting"])
    finally:
        gcs.send_signal(signal.SIGCONT)
    until(lambda: head.http.get("/healthz").is_success)
    assert job.result().draws["x"].shape == (16, 2)

    gcs.kill()
    assert head.http.get("/healthz").status_code == head.http.get("/v1/cluster").status_code == 503
    assert job.result().draws["x"].shape == (16, 2)
    assert head.stop() in (0, 1)  # it does not hang


@pytest.mark.parametrize("address", ["ray://127.0.0.1:10001", "closed"])
@pytest.mark.slow
def test_an_address_that_cannot_be_joined_is_an_error_and_not_a_wait(tmp_path, address):
    address = address.replace("closed", f"127.0.0.1:{free_port()}")
    command = [*STEINRAY, "serve", "--port", "0", "--data-dir", str(tmp_path), "--ray-address", address]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode == 1
    assert address in run.stderr.splitlines()[-1]
