"""What the service gives out with no token."""

import httpx
import pytest


@pytest.mark.parametrize(
    ("path", "media_type"),
    [("/", "text/html"), ("/static/app.js", "text/javascript"), ("/static/plotly.js", "text/javascript")],
)
def test_the_files_need_no_token_and_are_sent_once(service, path, media_type):
    answer = httpx.get(service.url + path)
    assert (answer.status_code, answer.headers["content-type"].partition(";")[0]) == (200, media_type)
    assert "default-src 'none'; script-src 'self';" in answer.headers["content-security-policy"]
    assert httpx.get(service.url + path, headers={"If-None-Match": answer.headers["etag"]}).status_code == 304


@pytest.mark.parametrize("path", ["/static/absent.js", "/static/..%2F_dashboard.py", "/static/%2e%2e/v1/jobs"])
def test_nothing_else_is_given_out(service, path):
    assert httpx.get(service.url + path).status_code == 401
    assert service.http.get(path).status_code == 404
