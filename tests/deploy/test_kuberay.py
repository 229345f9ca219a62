"""The manifest agrees with itself, the image, and the compose file, whose commands test_compose.py runs."""

import re
from pathlib import Path

import pytest
import yaml
from ray.autoscaler._private.kuberay.autoscaling_config import _derive_autoscaling_config_from_ray_cr

ROOT = Path(__file__).parents[2]
OBJECTS = {each["kind"]: each for each in yaml.safe_load_all((ROOT / "deploy/kuberay.yaml").read_text())}
CLUSTER = OBJECTS["RayCluster"]["spec"]
PODS = {
    "head": CLUSTER["headGroupSpec"]["template"]["spec"],
    "worker": CLUSTER["workerGroupSpecs"][0]["template"]["spec"],
}


@pytest.mark.parametrize("role", PODS)
def test_a_pod_runs_the_compose_files_command_with_its_tokens_as_the_images_user(role):
    service = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"][role]
    (container,) = PODS[role]["containers"]
    filled = {"$(RAY_ADDRESS)": "head:6379", "$(WORKER_CPUS)": "1"}
    defaults = [re.sub(r"\$\{\w+:-(.*)\}", r"\1", word) for word in service["command"]]
    assert [filled.get(word, word) for word in container["args"]] == defaults
    secrets = {each["name"] for each in container["env"] if "secretKeyRef" in each.get("valueFrom", {})}
    assert secrets == set(service["environment"])
    assert f"\nUSER {PODS[role]['securityContext']['runAsUser']}:" in (ROOT / "Dockerfile").read_text()


def test_the_ray_version_is_the_images():
    assert f"ray=={CLUSTER['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()


def test_the_objects_name_one_another():
    name = OBJECTS["RayCluster"]["metadata"]["name"]
    (volume,) = [each for each in PODS["head"]["volumes"] if "emptyDir" not in each]
    assert volume["persistentVolumeClaim"]["claimName"] == OBJECTS["PersistentVolumeClaim"]["metadata"]["name"]
    assert OBJECTS["Service"]["spec"]["selector"]["ray.io/cluster"] == name
    assert OBJECTS["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"] == {"ray.io/cluster": name}


def test_rays_autoscaler_reads_the_manifest_as_room_for_a_whole_job_from_no_worker():
    config = _derive_autoscaling_config_from_ray_cr({"metadata": {"name": "a", "namespace": "b"}, "spec": CLUSTER})
    head, workers = config["available_node_types"].values()
    variables = {each["name"]: each for each in PODS["head"]["containers"][0]["env"]}
    assert CLUSTER["enableInTreeAutoscaling"]
    assert head["resources"]["CPU"] == workers["min_workers"] == 0
    assert workers["max_workers"] * workers["resources"]["CPU"] == int(variables["STEINRAY_MAX_WORKERS"]["value"])
    assert variables["RAY_AUTH_TOKEN"] in CLUSTER["autoscalerOptions"]["env"]
