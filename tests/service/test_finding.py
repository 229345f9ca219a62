"""Jobs' names, searching for them, and what was submitted."""

import httpx
import pytest

import steinray as sr
from harness import BANANA, LINEAR
from steinray._diagnostics.findings import Findings, findings_of
from steinray._diagnostics.priors import PILED_UP
from steinray._diagnostics.verdict import Verdict, budget_reason, small_budget_reason
from steinray._settings import Settings
from steinray_client import ServiceError


def found(service, **params):
    return [job["id"] for job in service.http.get("/v1/jobs", params=params).json()["jobs"]]


def test_a_search_takes_words_in_any_case_and_no_wildcards(service):
    named = service.client.submit(BANANA, name=" Überlauf\n100% ").cancel()
    sized = service.client.submit(LINEAR | {"args": {"dimension": 71}}).cancel()
    assert (named.info()["name"], named.info()["model"]) == ("Überlauf 100%", "double_banana")
    assert (sized.info()["name"], sized.info()["inputs"]) == ("linear_laplacian", "dimension=71")
    assert found(service, q="banana üBER") == found(service, q="100%") == found(service, q=named.id) == [named.id]
    assert found(service, q="laplacian =71", state="cancelled") == [sized.id]
    assert found(service, q="über_auf") == found(service, q="über", verdict="verified") == []


def test_an_object_is_named_after_its_function_unless_the_service_predates_names(service, monkeypatch):
    def bell(x):
        return -x @ x

    def name(model, **settings):
        return service.client.submit(model, **settings).cancel().info()["name"]

    model = sr.LogDensity(bell, 1)
    assert [name(model), name(model, name="mine"), name(lambda: model)] == ["bell", "mine", "Python object"]
    send = service.client._http.request

    def older(method, path, **options):
        if b'"name"' in options.get("content", b""):
            raise ServiceError("", status=422, problem={"errors": [{"field": "name", "message": "Unknown setting."}]})
        return send(method, path, **options)

    monkeypatch.setattr(service.client._http, "request", older)
    assert name(model) == "Python object"
    with pytest.raises(ServiceError):
        name(model, name="mine")


def test_the_request_is_given_back_as_it_was_sent(service):
    body = b'{"seed": 3,  "model": {"kind": "builtin", "name": "double_banana"}}'
    job = service.client.job(service.http.post("/v1/jobs", content=b"\xef\xbb\xbf" + body).json()["id"]).cancel()
    assert service.http.get(f"/v1/jobs/{job.id}/request").content == body
    assert httpx.get(f"{service.url}/v1/jobs/{job.id}/request").status_code == 401
    job.delete()
    assert service.http.get(f"/v1/jobs/{job.id}/request").json()["code"] == "job_not_found"


def test_findings_know_the_verdicts_own_sentences():
    settings, piled = Settings(max_model_calls=5), f"{PILED_UP}: a."
    reasons = budget_reason(settings, "max_rounds", "verify"), small_budget_reason(settings, 100)
    for reason, budget in zip(reasons, ["max_rounds", "max_model_calls"], strict=True):
        assert findings_of(Verdict("unverified", [reason], ["A note.", piled])) == Findings([], [piled], budget)
