"""Real traces over HTTP through Tenure, Varnish and nginx, each with the same byte budget.

What each really holds is sampled during the replay, since nginx enforces its budget only every ten seconds, and a
replay takes little longer. So nginx is run a second time with a faster clock, which keeps it near its budget.
"""

import argparse
import csv
import gzip
import json
import os
import statistics
import subprocess
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from rig import MIB, Envoy, Rig, Server, spread, tenure
from servers import Nginx, Varnish

SAMPLES = 10
ORIGIN_DELAY_MS = 20


def load(trace: Path) -> tuple[list[str], int]:
    """Each request's path, and the size of all objects together."""
    with gzip.open(trace, "rt") as lines:
        rows = [(row["id"], int(row["size"])) for row in csv.DictReader(lines)]
    return [f"/fresh/{size}/{name}" for name, size in rows], sum(dict(rows).values())


def replay(rig: Rig, server: Server, paths: list[str], connections: int) -> tuple[int, float, float]:
    """The requests that reached the origin, the mean bytes held, and the mean latency in seconds."""
    before, held, waited = rig.origin_requests(), [], 0.0
    for part in range(SAMPLES):
        waited += server.fetch(paths[len(paths) * part // SAMPLES : len(paths) * (part + 1) // SAMPLES], connections)
        held.append(server.held_bytes())
    return rig.origin_requests() - before, statistics.mean(held), waited / len(paths)


def simulated(trace: Path, capacity: int) -> float:
    command = [os.environ["TENURE"], "simulate", trace, "--policy", "gdsp", "--capacity", str(capacity), "-f", "json"]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["results"][0]["object_hit_ratio"]


def compare(trace: Path, share: float, delay_ms: int, rounds: int) -> None:
    paths, unique_bytes = load(trace)
    # Varnish takes no less than 1 MiB.
    capacity = max(MIB, int(unique_bytes * share))
    caches: list[Callable[[Rig], Server]] = [
        lambda rig: Envoy(rig, tenure(capacity=capacity), workers=2),
        lambda rig: Varnish(rig, capacity),
        lambda rig: Nginx(rig, capacity),
        lambda rig: Nginx(rig, capacity, speed=500),
    ]
    results = defaultdict(list)
    for start in caches * rounds:
        with Rig(delay_ms) as rig:
            server = start(rig)
            results[server.name].append(replay(rig, server, paths, 16 if delay_ms else 1))
    for name, replays in results.items():
        counts, held, latencies = zip(*replays)
        fetched = statistics.median(counts)
        cells = [trace.name.split(".")[0], f"{share:.0%}", name, f"{statistics.median(held) / MIB:.1f}"]
        cells += [f"{fetched:,}", f"{1 - fetched / len(paths):.1%}"]
        cells += [spread([latency * 1000 for latency in latencies], ".2f") if delay_ms else ""]
        print("|", " | ".join(cells), "|")
    print(f"| | | Tenure, simulated | | | {simulated(trace, capacity):.1%} | |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traces", nargs="*", default=["nasa-1995", "epa-1995"], help="names in $TRACES")
    parser.add_argument(
        "--latency", action="store_true", help=f"at 10%%, three times, with an origin that takes {ORIGIN_DELAY_MS} ms"
    )
    options = parser.parse_args()
    print("| Trace | Budget | Cache | Held, MiB | Origin requests | Hit ratio | Mean latency, ms |")
    print("| --- | ---: | --- |" + " ---: |" * 4)
    for name in options.traces:
        for share, delay_ms, rounds in [(0.1, ORIGIN_DELAY_MS, 3)] if options.latency else [(0.01, 0, 1), (0.1, 0, 1)]:
            compare(Path(os.environ["TRACES"]) / f"{name}.csv.gz", share, delay_ms, rounds)


if __name__ == "__main__":
    main()
