import signal

import matplotlib
import pytest
from hypothesis import settings

from harness import Service

matplotlib.use("agg")
# A shell starts a background job with Ctrl-C ignored, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_data_dir(tmp_path_factory):
    """`steinray run` keeps its default stores there."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STEINRAY_DATA_DIR", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service with an embedded Ray of 2 CPUs, for tests that leave it running."""
    with Service(tmp_path_factory.mktemp("service"), "--cpus", "2") as running:
        yield running
