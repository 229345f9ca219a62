"""Ray's own autoscaler, which here starts its nodes as processes on loopback."""

import json
import subprocess
import sys

import psutil
import pytest
from ray.autoscaler._private.fake_multi_node.node_provider import (
    FAKE_HEAD_NODE_ID,
    FAKE_HEAD_NODE_TYPE,
    FakeMultiNodeProvider,
)
from ray.cluster_utils import Cluster

import steinray as sr
from harness import BANANA, QUICK, Gate, Service, end_all, free_port, until
from steinray_client import ServiceError
from steinray_workers._connection import loopback_only
from steinray_workers._scratch import scratch_folder

pytestmark = pytest.mark.slow
LIMIT = 3


def configuration(port):
    def kind(most, **resources):
        return {"resources": resources | {"TPU": 0}, "node_config": {}, "min_workers": 0, "max_workers": most}

    # As the type "fake_multinode", it would need a file of defaults that Ray's wheel leaves out.
    provider = {"type": "external", "module": f"{FakeMultiNodeProvider.__module__}.FakeMultiNodeProvider"}
    provider |= {"gcs_address": f"127.0.0.1:{port}", "head_node_id": FAKE_HEAD_NODE_ID}
    switches = ("launch_multiple", "use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check")
    commands = ("initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray")
    return {
        "cluster_name": "test",
        "provider": provider | dict.fromkeys(switches, True),
        "available_node_types": {
            FAKE_HEAD_NODE_TYPE: kind(0, CPU=0),
            "cpu": kind(8, CPU=1),
            "gpu": kind(1, CPU=1, GPU=1),
        },
        "head_node_type": FAKE_HEAD_NODE_TYPE,
        "max_workers": 9,
        "upscaling_speed": 100,
        "idle_timeout_minutes": 0.1,
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
    } | {f"{name}_commands": [] for name in commands}


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    """Ray's AutoscalingCluster would begin by stopping every Ray on the machine."""
    with scratch_folder() as folder, loopback_only(), pytest.MonkeyPatch.context() as patch:
        port, file = free_port(), folder / "autoscaling.json"
        file.write_text(json.dumps(configuration(port)))
        patch.setenv("RAY_TMPDIR", str(folder))
        (folder / "ray").mkdir()
        patch.setenv("STEINRAY_MAX_WORKERS", str(LIMIT))
        before, cluster = set(psutil.Process().children()), Cluster()
        with pytest.MonkeyPatch.context() as of_ray:
            for name in ("RAY_FAKE_CLUSTER", "AUTOSCALER_UPDATE_INTERVAL_S", "RAY_enable_autoscaler_v2"):
                of_ray.setenv(name, "1")
            for name in ("RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"):
                of_ray.setenv(name, FAKE_HEAD_NODE_ID)
            of_ray.setenv("RAY_enable_infeasible_task_early_exit", "true")
            local = {"node_ip_address": "127.0.0.1", "resources": {"TPU": 0}, "temp_dir": str(folder)}
            node = cluster.add_node(
                num_cpus=0, include_dashboard=False, gcs_server_port=port, autoscaling_config=str(file), **local
            )
        ours = set(psutil.Process().children()) - before
        try:
            with Service(tmp_path_factory.mktemp("head"), "--ray-address", cluster.address) as service:
                service.env["RAY_ADDRESS"] = cluster.address
                yield service
        finally:
            added = [each for process in ours for each in process.children(recursive=True)]
            cluster.remove_node(node, allow_graceful=False)
            end_all(added)


def size(service):
    cluster = service.http.get("/v1/cluster").json()
    return cluster["cpus"], cluster["gpus"]


def test_a_job_grows_the_cluster_from_nothing_to_its_limit_and_then_lets_it_go(head, tmp_path):
    assert size(head) == (0, 0)
    gate = Gate(tmp_path)
    job = head.client.submit(gate.model, seed=0)
    until(lambda: head.metric("steinray_actors") == LIMIT)
    assert size(head) == (LIMIT, 0)
    with pytest.raises(ServiceError, match=f"may have {LIMIT} actors, not 4"):
        head.client.submit(BANANA, workers=4)
    on_gpu = head.client.submit(BANANA, workers=1, gpus_per_worker=1, **QUICK)  # no node has one yet
    gate.open()
    gate.assert_accurate(job.result(timeout=200))
    assert on_gpu.result(timeout=200).draws["x"].shape == (16, 2)
    until(lambda: size(head) == (0, 0))


def test_a_job_for_which_there_is_no_kind_of_node_fails_and_frees_the_queue(head):
    with pytest.raises(sr.ClusterError, match="cannot add a node for an actor of 64 CPUs"):
        head.client.submit(BANANA, cpus_per_worker=64).result(timeout=100)


def test_a_pool_grows_the_cluster_too(head):
    script = f"""
import ray, steinray as sr
from steinray_workers import RayPool

def waits_for_nodes(x):
    import time
    while ray.cluster_resources()["CPU"] < {LIMIT}:
        time.sleep(0.1)
    return -x @ x

with RayPool() as pool:
    sr.sample(sr.LogDensity(waits_for_nodes, 1, grad=lambda x: -2 * x), pool=pool, **{QUICK})
    assert ray.cluster_resources()["CPU"] == {LIMIT}
"""
    subprocess.run([sys.executable, "-c", script], env=head.env, check=True, timeout=200)
