"""Hits per CPU second and p99 latency: Tenure, Envoy's native cache, Varnish and nginx.

The servers take turns on one core, with wrk on another and 32 connections. A run fails if a request reaches the origin.
"""

import os
import re
import statistics
import subprocess

from rig import CONNECTIONS, HOST, KIB, MIB, Envoy, Rig, Server, check, native, tenure
from servers import Nginx, Varnish

ROUNDS, SECONDS = 3, 2
UNITS = {"us": 0.001, "ms": 1, "s": 1000}


def one_round(server: Server, path: str) -> tuple[float, float]:
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{SECONDS}s", "--latency", "-H", f"Host: {HOST}"]
    before = server.cpu_seconds()
    report = subprocess.run(
        [*command, f"http://127.0.0.1:{server.port}{path}"], check=True, capture_output=True, text=True
    )
    check("Non-2xx" not in report.stdout, f"{server.name} answered with errors")
    number, unit = re.search(r"99%\s+([0-9.]+)(\w+)", report.stdout).groups()
    return int(re.search(r"(\d+) requests in", report.stdout)[1]) / (server.cpu_seconds() - before), float(
        number
    ) * UNITS[unit]


def main() -> None:
    *others, core = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others)
    print("| Size | Server | Hits per CPU second, median (range) | p99, ms |\n| --- | --- | ---: | ---: |")
    with Rig() as rig:
        servers = [Envoy(rig, tenure(), core=core), Envoy(rig, native("cache"), core=core)]
        servers[1].name = "Envoy's cache filter"
        servers += [Varnish(rig, 256 * MIB, core), Nginx(rig, 256 * MIB, core)]
        for size in [KIB, 128 * KIB]:
            path = f"/fresh/{size}/0"
            for server in servers:
                server.fetch([path])
            fetched = rig.origin_requests()
            rounds = [[one_round(server, path) for server in servers] for _ in range(ROUNDS)]
            check(rig.origin_requests() == fetched, "some requests were not hits")
            for server, results in zip(servers, zip(*rounds)):
                rates, tails = zip(*results)
                rate = f"{statistics.median(rates):,.0f} ({min(rates):,.0f} to {max(rates):,.0f})"
                print(f"| {size // KIB} KiB | {server.name} | {rate} | {statistics.median(tails):.1f} |", flush=True)


if __name__ == "__main__":
    main()
