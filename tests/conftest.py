import matplotlib
import pytest
from hypothesis import settings

from harness import Service

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service with an embedded Ray of 2 CPUs, for tests that leave it running."""
    with Service(tmp_path_factory.mktemp("service"), "--cpus", "2") as running:
        yield running


# Parts of the names of tests that only `make test-all` runs, to keep `make test` short.
SLOW = (
    "test_an_improper_posterior_is_never_verified_and_the_parameter_is_named[<lambda>0]",
    "test_centred_eight_schools_is_never_verified_wrongly",
    "test_neals_funnel_is_never_verified_wrongly[10]",
    "test_a_long_curved_tail_is_filled_before_the_draws_pass",
    "test_a_checkpoint_holds_the_slides",
    "test_the_examples_run[docs/settings.md",
    "test_nist_problems_are_verified_and_accurate[thurber]",
    "constrained_in_pymc",
    "test_a_c_program_that_prints_six_digits_is_verified_and_accurate_through_the_service",
    "test_a_kill_in_the_middle_of_a_checkpoint",
    "test_signals_leave_no_process_and_no_folder",
    "test_a_frozen_head_fails_the_health_check",
    "test_a_job_outlives_the_death_of_rays_head",
    "test_the_example_in_the_docs_runs[clusters.md]",
    "test_curl_runs_a_job_and_streams_it[docs/http.md]",
    "test_the_queue_holds_a_thousand_jobs",
    "test_cancel_and_resume_in_every_stage",
)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make test`")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.name for part in SLOW):
            item.add_marker("slow")
