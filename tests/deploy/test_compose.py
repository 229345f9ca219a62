"""The compose file, and its own head and worker commands, run as processes where Docker would run containers."""

import contextlib
import json
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
import yaml

from harness import end_all, free_port, until
from steinray_client import Client

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
NODE = [sys.executable, str(ROOT / "deploy/node.py")]

# The posterior of x is N(0.8, 0.2). Calls wait for as long as the gate file exists.
GATED = """
import os, time
import steinray as sr

def model(gate):
    def forward(p):
        while os.path.exists(gate):
            open(gate + ".reached", "w").close()
            time.sleep(0.05)
        return [p["x"]]
    return sr.InverseProblem(forward, data=[1.0], prior={"x": "normal(0, 1)"}, noise=0.5)
"""


def write_env(folder):
    done = subprocess.run([sys.executable, ROOT / "deploy/write_env.py"], cwd=folder, check=True, capture_output=True)
    values = dict(line.split("=", 1) for line in (folder / ".env").read_text().splitlines())
    assert values["STEINRAY_TOKEN"].encode() not in done.stdout + done.stderr
    return values


def interpolate(text, values):
    return re.sub(r"\$\{(\w+):[-?]([^}]*)\}", lambda match: values.get(match[1], match[2]), text)


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


class Container:
    """One service of the compose file. It keeps its /tmp across restarts, as a container does."""

    def __init__(self, name, values, folder, address, *options):
        program, *arguments = (interpolate(word, values) for word in SERVICES[name]["command"])
        assert program == "steinray-node"
        self.command = [*NODE, *(word.replace("head:6379", address) for word in arguments), *options]
        self.tmp = Path(tempfile.mkdtemp(dir="/tmp"))  # Ray's socket paths must be short
        self.env = os.environ | {
            key: interpolate(value, values) for key, value in SERVICES[name]["environment"].items()
        }
        self.env |= {"TMPDIR": str(self.tmp), "STEINRAY_DATA_DIR": str(folder / "data")}
        self.log, self.process = folder / f"{name}.log", None

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, env=self.env, stdout=log, stderr=log)

    def descendants(self):
        assert self.process.poll() is None, self.log.read_text()
        return psutil.Process(self.process.pid).children(recursive=True)

    def end(self, target, how):
        """Signals one process, and gives the container's exit status once nothing is left of it."""
        descendants = self.descendants()
        next((each for each in descendants if each.name() == target), self.process).send_signal(how)
        status = self.process.wait(60)
        until(lambda: not any(map(alive, descendants)), 30)
        return status

    def close(self):
        if self.process and self.process.poll() is None:
            end_all([*self.descendants(), self.process])
            self.process.wait()
        shutil.rmtree(self.tmp, ignore_errors=True)


def worker_is_healthy(worker):
    kind, *check = SERVICES["worker"]["healthcheck"]["test"]
    assert kind == "CMD"
    return subprocess.run([word.replace("/tmp", str(worker.tmp)) for word in check]).returncode == 0


def cpus_by_node(stack):
    assert stack.head.process.poll() is None, stack.head.log.read_text()
    with contextlib.suppress(httpx.TransportError):
        answer = httpx.get(f"{stack.url}/v1/cluster", headers={"Authorization": f"Bearer {stack.token}"})
        return sorted(node["cpus"] for node in answer.json().get("nodes", []))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the containers run Linux")
    folder = tmp_path_factory.mktemp("compose")
    values = write_env(folder) | {"WORKER_CPUS": "1"}
    port, address = free_port(), f"127.0.0.1:{free_port()}"
    elsewhere = ("--ray-listen", address, "--host", "127.0.0.1", "--port", str(port))
    with (
        contextlib.closing(Container("head", values, folder, address, *elsewhere)) as head,
        contextlib.closing(Container("worker", values, folder, address)) as worker,
    ):
        stack = SimpleNamespace(
            head=head, worker=worker, url=f"http://127.0.0.1:{port}", token=values["STEINRAY_TOKEN"]
        )
        worker.start()  # it waits for the head
        head.start()
        until(lambda: cpus_by_node(stack) == [0, 1] and worker_is_healthy(worker))
        yield stack


@pytest.mark.parametrize("page", ["docker.md", pytest.param("clusters.md", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_example_in_the_docs_runs(stack, page):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    # Ray's "auto" finds the head through its TMPDIR. The last variable keeps Ray's look-up of its address on loopback.
    env = stack.head.env | {"STEINRAY_URL": stack.url, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    done = subprocess.run([sys.executable, "-c", example], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"mean +sd", done.stdout)


@pytest.mark.slow
def test_a_job_outlives_the_death_of_rays_head_and_sigterm_leaves_nothing(stack, tmp_path):
    """It ends the stack, so it comes after the other tests that use it."""
    head, worker, url, token = stack.head, stack.worker, stack.url, stack.token
    (gate := tmp_path / "gate").touch()
    with Client(url, token=token) as client:
        job = client.submit({"kind": "python", "source": GATED, "args": {"gate": str(gate)}}, seed=0, min_ess=400)
        until(gate.with_suffix(".reached").exists)

        # `ray start --block` alone would not notice this.
        assert head.end("gcs_server", signal.SIGTERM) == 1
        assert "Ray's head died" in head.log.read_text()
        head.start()
        assert worker.process.wait(60) == 1
        assert not worker_is_healthy(worker)
        gate.unlink()
        worker.start()

        draws = job.result(timeout=200).draws["x"]
    assert draws.mean() == pytest.approx(0.8, abs=0.1)
    assert draws.var() == pytest.approx(0.2, rel=0.3)

    assert worker.end(None, signal.SIGTERM) == 0
    assert head.end(None, signal.SIGTERM) == 0
    assert token not in head.log.read_text()
    assert head.env["RAY_AUTH_TOKEN"] not in head.log.read_text() + worker.log.read_text()


@pytest.mark.parametrize(
    ("arguments", "token", "message"),
    [
        (["head"], "", "set RAY_AUTH_TOKEN"),
        (["worker", "head"], "a-token", "expected HOST:PORT"),
        (["run"], "a-token", "takes a command"),
    ],
)
def test_a_node_refuses_to_start_and_says_why(arguments, token, message):
    done = subprocess.run([*NODE, *arguments], env=os.environ | {"RAY_AUTH_TOKEN": token}, capture_output=True)
    assert done.returncode == 2
    assert message in done.stderr.decode()


def test_the_env_file_is_private_and_keeps_what_it_holds(tmp_path):
    (tmp_path / ".env").write_text("STEINRAY_TOKEN=\nWORKERS=7")
    first = write_env(tmp_path)
    assert first["WORKERS"] == "7"
    assert first["STEINRAY_TOKEN"] != first["RAY_AUTH_TOKEN"]
    assert len(first["STEINRAY_TOKEN"]) == len(first["RAY_AUTH_TOKEN"]) == 64
    assert stat.S_IMODE((tmp_path / ".env").stat().st_mode) == 0o600
    assert write_env(tmp_path) == first


def test_make_up_writes_the_env_file_and_then_starts_compose(tmp_path):
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    make = ["make", "-s", "-f", ROOT / "Makefile", "up", f"PYTHON={sys.executable}", "COMPOSE=test -s .env && echo"]
    assert "up --build --detach --wait" in subprocess.check_output(make, cwd=tmp_path, text=True).splitlines()


@pytest.mark.parametrize(("token", "source"), [("", ".env"), ("from-the-shell", "this shell's STEINRAY_TOKEN")])
def test_make_up_names_the_token_that_compose_uses(compose, tmp_path, token, source):
    for name in ("deploy", "docker-compose.yml"):
        (tmp_path / name).symlink_to(ROOT / name)
    env = {name: os.environ[name] for name in ("PATH", "HOME")} | ({"STEINRAY_TOKEN": token} if token else {})
    config = f"COMPOSE={' '.join(compose)} config --format json >config.json; true"
    make = ["make", "-s", "-f", ROOT / "Makefile", "up", f"PYTHON={sys.executable}", config]
    assert source in subprocess.check_output(make, cwd=tmp_path, env=env, text=True).splitlines()[-1]
    used = json.loads((tmp_path / "config.json").read_text())["services"]["head"]["environment"]["STEINRAY_TOKEN"]
    assert used == (token or write_env(tmp_path)["STEINRAY_TOKEN"])


def test_only_the_api_is_published_and_workers_do_not_get_its_token():
    assert [interpolate(port, {}) for each in SERVICES.values() for port in each.get("ports", [])] == [
        "127.0.0.1:8000:8000"
    ]
    assert "STEINRAY_TOKEN" not in SERVICES["worker"]["environment"]


@pytest.fixture
def compose():
    for command in (["docker-compose"], ["docker", "compose"]):
        if shutil.which(command[0]) and subprocess.run([*command, "version"], capture_output=True).returncode == 0:
            return command
    pytest.skip("docker-compose is not installed")


def test_docker_compose_accepts_the_file_with_tokens_and_refuses_it_without(compose, tmp_path):
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)

    def config():
        bare = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
        return subprocess.run([*compose, "config", "--format", "json"], cwd=tmp_path, env=bare, capture_output=True)

    assert b"run `make up`" in config().stderr
    values = write_env(tmp_path)
    for name, service in json.loads(config().stdout)["services"].items():
        assert service["command"] == [interpolate(word, values) for word in SERVICES[name]["command"]]
        assert service["environment"] == {key: values[key] for key in SERVICES[name]["environment"]}
