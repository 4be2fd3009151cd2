"""What the Envoy benchmarks share: an origin, Envoys to compare, and a client that checks every body."""

import asyncio
import json
import os
import re
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterable, Sequence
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


def spread(values: Sequence[float], form: str) -> str:
    """The median and the range."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def wrk(port: int, seconds: int, prefix: str, objects: int, skewed: bool) -> list[str]:
    """The command that loads a server, as `paths.lua` describes."""
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--latency", "--timeout", "30s"]
    command += ["-H", f"Host: {HOST}", "-s", str(Path(__file__).with_name("paths.lua")), f"http://127.0.0.1:{port}"]
    return [*command, "--", prefix, str(objects), "zipf" if skewed else "even"]


def tenure(**settings) -> list[dict]:
    return wasm(os.environ["TENURE_WASM"], settings)


def wasm(file: str, settings: object) -> list[dict]:
    plugin = {
        "configuration": {"@type": "type.googleapis.com/google.protobuf.StringValue", "value": json.dumps(settings)},
        "vm_config": {"runtime": "envoy.wasm.runtime.v8", "code": {"local": {"filename": file}}},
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


def cluster(name: str, port: int) -> dict:
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": loopback(port)}}]}]
    return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}


def bootstrap(filters: list[dict], origin_port: int, sidecar_port: int | None) -> dict:
    routes = [{"match": {"prefix": "/"}, "route": {"cluster": "origin", "timeout": "0s"}}]
    clusters = [cluster("origin", origin_port)]
    if sidecar_port:
        ordered = {"prefix": "/", "headers": [{"name": "tenure-disk", "present_match": True}]}
        routes.insert(0, {"match": ordered, "route": {"cluster": "sidecar", "timeout": "0s"}})
        clusters.append(cluster("sidecar", sidecar_port))
    manager = {
        "@type": f"{TYPE}.filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "bench",
        "http_filters": [*filters, http_filter("router", "Router")],
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
    }
    listener = {"address": loopback(0), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}
    return {"admin": {"address": loopback(0)}, "static_resources": {"listeners": [listener], "clusters": clusters}}


def read_url(url: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as response:
        return response.read().decode()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for_port(port: int) -> None:
    deadline = time.monotonic() + 60
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        check(time.monotonic() < deadline, f"nothing listens on port {port}")
        time.sleep(0.05)


class Rig(ExitStack):
    """Starts an origin, and on exit stops every process that was started through it."""

    def __init__(self, origin_delay_ms: int = 0):
        super().__init__()
        self.origin_command = [sys.executable, origin.__file__, origin_delay_ms]

    def __enter__(self):
        super().__enter__()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit("bench: terminated"))
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        server = self.start(self.origin_command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.origin_port = int(server.stdout.readline())
        return self

    def start(self, command: list, core: int | None = None, **options) -> subprocess.Popen:
        pin = [] if core is None else ["taskset", "--cpu-list", core]
        words = [str(word) for word in [*pin, *command]]
        process = self.enter_context(subprocess.Popen(words, start_new_session=True, **options))
        self.callback(lambda: process.poll() is None and os.killpg(process.pid, signal.SIGKILL))
        return process

    def origin_requests(self) -> int:
        return int(read_url(f"http://127.0.0.1:{self.origin_port}/count"))


class Server:
    """Something that listens on `port`, in `process` and its children."""

    name: str
    port: int
    process: subprocess.Popen

    def threads(self) -> list[Path]:
        own = list(Path(f"/proc/{self.process.pid}/task").iterdir())
        children = [child for thread in own for child in (thread / "children").read_text().split()]
        return own + [thread for child in children for thread in Path(f"/proc/{child}/task").iterdir()]

    def cpu_seconds(self) -> float:
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in self.threads()) / 1e9

    def resident_bytes(self) -> int:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def fetch(self, paths: Iterable[str], connections: int = CONNECTIONS) -> float:
        """Requests each path once, checks that each answer is that path's body, and sums the latencies."""

        async def connection(todo) -> float:
            reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
            began = time.monotonic()
            for path in todo:
                writer.write(f"GET {path} HTTP/1.1\r\nhost: {HOST}\r\n\r\n".encode())
                head = await reader.readuntil(b"\r\n\r\n")
                check(head.startswith(b"HTTP/1.1 200"), f"{path} was answered with {head!r}")
                content = await reader.readexactly(int(re.search(rb"(?i)content-length: (\d+)", head)[1]))
                check(content == origin.body(path.encode()), f"{path} was answered with the wrong body")
            writer.close()
            return time.monotonic() - began

        async def run() -> float:
            todo = iter(paths)
            return sum(await asyncio.wait_for(asyncio.gather(*(connection(todo) for _ in range(connections))), 1800))

        return asyncio.run(run())


class Sidecar(Server):
    def __init__(self, rig: Rig, **settings):
        self.port, file = free_port(), Path(tempfile.mkdtemp(dir=rig.folder)) / "settings"
        file.write_text(json.dumps(settings))
        command = [os.environ["TENURE"], "serve", "--listen", f"127.0.0.1:{self.port}", "--config", file]
        self.process = rig.start(command, env={"TENURE_LOG": "warn"})
        wait_for_port(self.port)


class Envoy(Server):
    name = "Tenure"

    def __init__(
        self,
        rig: Rig,
        filters: list[dict],
        workers: int = 1,
        core: int | None = None,
        upstream: Server | None = None,
        sidecar: Server | None = None,
    ):
        admin_file = Path(tempfile.mkdtemp(dir=rig.folder)) / "admin"
        configuration = bootstrap(filters, upstream.port if upstream else rig.origin_port, sidecar and sidecar.port)
        command = [os.environ["ENVOY"], "--disable-hot-restart", "--log-level", "error", "--concurrency", workers]
        command += ["--admin-address-path", admin_file, "--config-yaml", json.dumps(configuration)]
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
        return read_url(f"http://{self.admin_address}/{path}")

    def stats(self) -> dict[str, int]:
        """Counters and gauges; Tenure's are named `tenure.METRIC`."""
        found = re.findall(r"^(\S+): (\d+)$", self.admin("stats"), re.MULTILINE)
        return {re.sub(r"^wasmcustom\.tenure\..*\.", "tenure.", name): int(value) for name, value in found}

    def held_bytes(self) -> int:
        return self.stats()["tenure.stored_bytes"]
