"""HTTP sessions that go through the proxy which the environment names for their address.

httpx can read the environment itself, but it honours no range of addresses in NO_PROXY, and raises at an IPv6 one.
"""

import contextlib
import ipaddress
import urllib.request
from typing import Any

import httpx

from steinray._errors import InputError


def _within(host: str, network: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(network, strict=False)
    return False


def is_loopback(host: str) -> bool:
    return host == "localhost" or _within(host, "127.0.0.0/8") or _within(host, "::1")


def _exempts(entry: str, url: httpx.URL) -> bool:
    """`entry` is one of NO_PROXY's: a domain, an address or a range, with or without a scheme or a port."""
    scheme, _, hosts = entry.strip().rpartition("://")
    if scheme not in ("", "all", url.scheme):
        return False
    by_name = urllib.request.proxy_bypass_environment(url.netloc.decode(), {"no": hosts})  # type: ignore[attr-defined]
    return bool(by_name) or _within(url.host, hosts)


def session_for(address: str, **options: Any) -> httpx.Client:
    """`options` are those of httpx.Client. No proxy can reach this machine's loopback, so none is asked to."""
    url, proxies = httpx.URL(address), urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if is_loopback(url.host) or any(_exempts(entry, url) for entry in proxies.get("no", "").split(",")):
        proxy = None
    try:
        through = httpx.Proxy(proxy if "://" in proxy else f"http://{proxy}") if proxy else None
    except (ValueError, httpx.InvalidURL):
        name = f"{url.scheme if proxies.get(url.scheme) else 'all'}_proxy".upper()
        raise InputError(  # without its value, which may hold a password
            f"{name} must be an http, https, socks5 or socks5h address. Correct it, or add {url.host} to NO_PROXY."
        ) from None
    limits, secure = httpx.Limits(max_connections=None), url.scheme == "https"
    # Only a session that needs certificates reads SSL_CERT_FILE, so a stale one cannot stop the others.
    return httpx.Client(transport=httpx.HTTPTransport(proxy=through, limits=limits, trust_env=secure), **options)
