"""Processes on 127.0.0.1, and requests to them."""

import http.client
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple


class Failure(Exception):
    """The run cannot go on."""


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def cookies(self) -> dict[str, str]:
        return dict(line.split(";")[0].split("=", 1) for line in self.headers.get_all("set-cookie", []))


def request(port: int, method: str, target: str, headers: dict[str, str], body: bytes | None = None) -> Reply:
    # A connection for each request spreads them over Envoy's workers.
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, target, body, headers)
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read())
    except (OSError, http.client.HTTPException) as error:
        raise Failure(f"{method} {target}: {error!r}") from error
    finally:
        connection.close()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def listens(address: int | Path) -> bool:
    """Whether a port or a Unix socket accepts connections."""
    if isinstance(address, Path):
        family, where = socket.AF_UNIX, str(address)
    else:
        family, where = socket.AF_INET, ("127.0.0.1", address)
    with socket.socket(family) as probe:
        return probe.connect_ex(where) == 0


class Servers(ExitStack):
    """A scratch folder and the processes that use it. All are gone on exit."""

    def __enter__(self):
        super().__enter__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="tenure-apps-")))
        return self

    def run(self, command: list, **variables: str) -> str:
        """Runs a command to its end, and returns what it printed."""
        words = [str(word) for word in command]
        options = {"env": os.environ | variables, "cwd": self.folder, "stdin": subprocess.DEVNULL, "timeout": 120}
        done = subprocess.run(words, capture_output=True, text=True, **options)
        if done.returncode:
            raise Failure(f"{Path(words[0]).name} failed: {(done.stdout + done.stderr)[-2000:]}")
        return done.stdout

    def start(self, name: str, command: list, ready: Callable[[], bool], **variables: str) -> None:
        log = self.folder / f"{name}.log"
        with log.open("w") as output:
            options = {"env": os.environ | variables, "cwd": self.folder, "stdin": subprocess.DEVNULL}
            process = subprocess.Popen([str(word) for word in command], stdout=output, stderr=output, **options)
        self.callback(process.wait)
        self.callback(process.kill)
        deadline = time.monotonic() + 120
        while not ready():
            if process.poll() is not None or time.monotonic() > deadline:
                lines = [line[:300] for line in log.read_text().splitlines()[-10:]]
                raise Failure("\n".join([f"{name} did not start:", *lines]))
            time.sleep(0.05)
