"""Hits per CPU second and p99 latency: Tenure, Envoy's native cache, Varnish and nginx.

The servers take turns on one core, with wrk on another and 32 connections. A run fails if a request reaches the origin.
"""

import os
import re
import subprocess

from rig import KIB, MIB, Envoy, Rig, Server, check, native, spread, tenure, wrk
from servers import Nginx, Varnish

ROUNDS, SECONDS = 5, 2
UNITS = {"us": 0.001, "ms": 1, "s": 1000}
# The size of an object, and how many there are.
LOADS = {
    "1 KiB": (KIB, 1),
    "16 KiB": (16 * KIB, 1),
    "128 KiB": (128 * KIB, 1),
    "1 MiB": (MIB, 1),
    "1 KiB, Zipf over 100,000": (KIB, 100_000),
}


def one_round(server: Server, prefix: str, objects: int) -> tuple[float, float]:
    command = wrk(server.port, SECONDS, prefix, objects, skewed=objects > 1)
    before = server.cpu_seconds()
    report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    spent = server.cpu_seconds() - before
    check("Non-2xx" not in report, f"{server.name} answered with errors")
    number, unit = re.search(r"99%\s+([0-9.]+)(\w+)", report).groups()
    return int(re.search(r"(\d+) requests in", report)[1]) / spent, float(number) * UNITS[unit]


def main() -> None:
    *others, core = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others)
    print("| Hits | Server | Per CPU second, median (range) | p99, ms |\n| --- | --- | ---: | ---: |")
    with Rig() as rig:
        servers = [Envoy(rig, tenure(), core=core), Envoy(rig, native("cache"), core=core)]
        servers[1].name = "Envoy's cache filter"
        # nginx counts whole blocks of the disk.
        servers += [Varnish(rig, 256 * MIB, core), Nginx(rig, 1024 * MIB, core)]
        for title, (size, objects) in LOADS.items():
            prefix = f"/fresh/{size}/"
            for server in servers:
                server.fetch(f"{prefix}{n}" for n in range(objects))
            fetched = rig.origin_requests()
            rounds = [[one_round(server, prefix, objects) for server in servers] for _ in range(ROUNDS)]
            check(rig.origin_requests() == fetched, "some requests were not hits")
            for server, results in zip(servers, zip(*rounds)):
                rates, tails = zip(*results)
                print(f"| {title} | {server.name} | {spread(rates, ',.0f')} | {spread(tails, '.1f')} |", flush=True)


if __name__ == "__main__":
    main()
