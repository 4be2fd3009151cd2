"""Tenure before an application: one Envoy under `ttl`; a cache, an origin role and the sidecar under `invalidate`."""

import json
import os
import secrets

from servers import Servers, free_port, listens

TYPE = "type.googleapis.com/envoy.extensions.filters"
WORKERS = 2
OPTIONS = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
ONE_REQUEST_PER_CONNECTION = {
    "typed_extension_protocol_options": {
        OPTIONS: {
            "@type": f"type.googleapis.com/{OPTIONS}",
            "common_http_protocol_options": {"max_requests_per_connection": 1},
            "explicit_http_config": {"http_protocol_options": {}},
        }
    }
}


def start(servers: Servers, application: int, settings: dict | None) -> int:
    """Returns the port for clients. With no settings, Envoy has no cache filter."""
    # On a connection that is kept open, Django's server stalls each response for a delayed ACK.
    last_hop = cluster("upstream", application) | ONE_REQUEST_PER_CONNECTION
    if settings is None or settings["consistency"] == "ttl":
        return envoy(servers, "cache", settings, [last_hop])
    sidecar, token = free_port(), secrets.token_hex()
    command = [os.environ["TENURE"], "serve", "--listen", f"127.0.0.1:{sidecar}"]
    servers.start("sidecar", command, lambda: listens(sidecar), TENURE_TOKEN=token)
    link = {"sidecar": {"cluster": "sidecar", "token": token}}
    role = {"name": "application", "role": "origin", "rules": settings.get("rules", [])}
    origin = envoy(servers, "origin", role | link, [last_hop, cluster("sidecar", sidecar)])
    return envoy(servers, "cache", settings | link, [cluster("upstream", origin), cluster("sidecar", sidecar)])


def envoy(servers: Servers, name: str, settings: dict | None, clusters: list[dict]) -> int:
    port = free_port()
    router = {"name": "router", "typed_config": {"@type": f"{TYPE}.http.router.v3.Router"}}
    route = {"match": {"prefix": "/"}, "route": {"cluster": "upstream", "timeout": "60s"}}
    manager = {
        "@type": f"{TYPE}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": name,
        "http_filters": [tenure(settings), router] if settings else [router],
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
    }
    chain = {"filters": [{"name": "http", "typed_config": manager}]}
    resources = {"listeners": [{"address": loopback(port), "filter_chains": [chain]}], "clusters": clusters}
    command = [os.environ["ENVOY"], "--disable-hot-restart", "--log-level", "error", "--concurrency", WORKERS]
    command += ["--config-yaml", json.dumps({"static_resources": resources})]
    servers.start(f"envoy-{name}", command, lambda: listens(port))
    return port


def tenure(settings: dict) -> dict:
    plugin = {
        "configuration": {"@type": "type.googleapis.com/google.protobuf.StringValue", "value": json.dumps(settings)},
        "vm_config": {"runtime": "envoy.wasm.runtime.v8", "code": {"local": {"filename": os.environ["TENURE_WASM"]}}},
    }
    return {"name": "tenure", "typed_config": {"@type": f"{TYPE}.http.wasm.v3.Wasm", "config": plugin}}


def loopback(port: int) -> dict:
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def cluster(name: str, port: int) -> dict:
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": loopback(port)}}]}]
    return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}
