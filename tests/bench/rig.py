"""What the Envoy benchmarks share: an origin, Envoys to compare, and a client that checks every body."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import origin

TYPE = "type.googleapis.com/envoy.extensions"
CONNECTIONS = 32
KIB, MIB = 1 << 10, 1 << 20
# The native caches key on Host, and every Envoy has its own port.
HOST = "bench.test"


def check(condition: bool, problem: str) -> None:
    if not condition:
        sys.exit(f"bench: {problem}")


def tenure(**settings) -> list[dict]:
    plugin = {
        "configuration": {"@type": "type.googleapis.com/google.protobuf.StringValue", "value": json.dumps(settings)},
        "vm_config": {
            "runtime": "envoy.wasm.runtime.v8",
            "code": {"local": {"filename": os.environ["TENURE_WASM"]}},
        },
    }
    return [http_filter("wasm", "Wasm", config=plugin)]


def native(name: str) -> list[dict]:
    """Envoy's own `cache` or `cache_v2` filter, with its in-memory store."""
    v = "V2" if name == "cache_v2" else ""
    store = {"@type": f"{TYPE}.http.{name}.simple_http_cache.v3.SimpleHttpCache{v}Config"}
    return [http_filter(name, f"Cache{v}Config", typed_config=store)]


def http_filter(name: str, message: str, **fields) -> dict:
    return {"name": name, "typed_config": {"@type": f"{TYPE}.filters.http.{name}.v3.{message}", **fields}}


def loopback(port: int) -> dict:
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def bootstrap(filters: list[dict], origin_port: int) -> dict:
    route = {"match": {"prefix": "/"}, "route": {"cluster": "origin"}}
    manager = {
        "@type": f"{TYPE}.filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "bench",
        "http_filters": [*filters, http_filter("router", "Router")],
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
    }
    listener = {"address": loopback(0), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": loopback(origin_port)}}]}]
    cluster = {"name": "origin", "load_assignment": {"cluster_name": "origin", "endpoints": endpoints}}
    return {"admin": {"address": loopback(0)}, "static_resources": {"listeners": [listener], "clusters": [cluster]}}


class Rig(ExitStack):
    """Starts an origin, and on exit stops every process that was started through it."""

    def __enter__(self):
        super().__enter__()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit("bench: terminated"))
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        server = self.start([sys.executable, origin.__file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.origin_port = int(server.stdout.readline())
        return self

    def start(self, command: list, core: int | None = None, **options) -> subprocess.Popen:
        pin = [] if core is None else ["taskset", "--cpu-list", core]
        process = self.enter_context(subprocess.Popen([str(word) for word in [*pin, *command]], **options))
        self.callback(process.kill)
        return process


class Envoy:
    def __init__(self, rig: Rig, filters: list[dict], workers: int = 1, core: int | None = None):
        admin_file = Path(tempfile.mkdtemp(dir=rig.folder)) / "admin"
        command = [os.environ["ENVOY"], "--disable-hot-restart", "--log-level", "error", "--concurrency", workers]
        command += [
            "--admin-address-path",
            admin_file,
            "--config-yaml",
            json.dumps(bootstrap(filters, rig.origin_port)),
        ]
        self.process = rig.start(command, core)
        deadline = time.monotonic() + 120
        while True:
            check(self.process.poll() is None and time.monotonic() < deadline, "Envoy did not start")
            try:
                self.admin_address = admin_file.read_text().strip()
                self.admin("ready")
                break
            except OSError:
                time.sleep(0.05)
        self.port = int(self.admin("listeners").rsplit(":", 1)[1])

    def admin(self, path: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.admin_address}/{path}", timeout=60) as response:
            return response.read().decode()

    def stats(self) -> dict[str, int]:
        """Counters and gauges; Tenure's are named `tenure.METRIC`."""
        found = re.findall(r"^(\S+): (\d+)$", self.admin("stats"), re.MULTILINE)
        return {re.sub(r"^wasmcustom\.tenure\..*\.", "tenure.", name): int(value) for name, value in found}

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9

    def resident_bytes(self) -> int:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def fetch(self, paths: Iterable[str]) -> None:
        """Requests each path once, and checks that each answer is that path's body."""

        async def connection(todo):
            reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
            for path in todo:
                writer.write(f"GET {path} HTTP/1.1\r\nhost: {HOST}\r\n\r\n".encode())
                head = await reader.readuntil(b"\r\n\r\n")
                check(head.startswith(b"HTTP/1.1 200"), f"{path} was answered with {head!r}")
                content = await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
                check(content == origin.body(path.encode()), f"{path} was answered with the wrong body")
            writer.close()

        async def run():
            todo = iter(paths)
            await asyncio.wait_for(asyncio.gather(*(connection(todo) for _ in range(CONNECTIONS))), 1800)

        asyncio.run(run())
