"""Requests per CPU second: Tenure beside Envoy's native caches, and beside Envoy with no filter.

Two Envoys with one worker each are pinned to one core and loaded at the same time from another, so whatever slows the
machine slows both. CPU time is the kernel's (schedstat). Envoy's own counters show that what was measured is what the
case says: a run fails if a "hit" reached the origin, or a "miss" did not.
"""

import argparse
import json
import os
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path

from rig import CONNECTIONS, KIB, MIB, Envoy, Rig, Sidecar, check, native, spread, tenure, wasm, wrk

REQUESTS = "http.bench.downstream_rq_2xx"
FORWARDED = "cluster.origin.upstream_rq_total"
SENT_BYTES = "http.bench.downstream_cx_tx_bytes_total"
FAILURES = ["http.bench.downstream_rq_3xx", "http.bench.downstream_rq_4xx", "http.bench.downstream_rq_5xx"]
# Tenure tells Envoy its counts on each tick.
COUNTER_LAG = 0.25
UNUSED_PREFIXES = count()


@dataclass(frozen=True)
class Side:
    """One Envoy of a comparison, and its load."""

    name: str
    filters: list[dict]
    size: int = KIB
    kind: str = "fresh"
    # URLs requested once before the clock starts.
    stored: int = 1
    # URLs that the load cycles through; with 0, every request is for a new one.
    requested: int = 1
    # Whether those follow Zipf's law instead of taking turns.
    skewed: bool = False
    workers: int = 1
    # Whether it has a sidecar, and an origin role in another Envoy.
    leases: bool = False

    @property
    def prefix(self) -> str:
        return f"/{self.kind}/{self.size}/"

    def verify(self, counted: Counter) -> None:
        requests, forwarded = counted[REQUESTS], counted[FORWARDED]
        check(requests > 10 * CONNECTIONS, f"{self.name} answered only {requests} requests")
        check(not any(counted[name] for name in FAILURES), f"{self.name} answered with errors")
        # Each connection may have a request under way when the load stops.
        whole = requests - CONNECTIONS
        check(counted[SENT_BYTES] >= whole * self.size, f"{self.name} sent short bodies")
        if self.kind == "fresh" and self.requested:
            check(forwarded == 0, f"{forwarded} of {requests} requests to {self.name} were not hits")
            check(not self.leases or counted["tenure.reason_leased"] > 0.9 * whole, "the hits were not leased")
            return
        check(forwarded >= whole, f"{self.name} sent only {forwarded} of {requests} requests to the origin")
        if self.kind == "fresh" and self.filters:
            for name in ["tenure.stores", "tenure.evictions"]:
                check(counted[name] >= 0.9 * whole, f"{self.name} counted {counted[name]} {name} in {requests} misses")


Comparisons = Iterator[tuple[str, Side, Side]]


def hits(size: int) -> Comparisons:
    for name in ["cache", "cache_v2"]:
        yield f"hit, {size // KIB} KiB", Side("Tenure", tenure(), size), Side(name, native(name), size)


def many_stored() -> Comparisons:
    few = Side("Tenure, 100 stored", tenure(), stored=100, requested=100)
    yield "hit, 100 of 100,000 stored", replace(few, name="Tenure", stored=100_000), few


def many_requested() -> Comparisons:
    for name, filters in [("Tenure", tenure()), ("cache", native("cache"))]:
        few = Side(f"{name}, 100 stored", filters, stored=100, requested=100)
        yield "hit, all of 100,000 stored", Side(name, filters, stored=100_000, requested=100_000), few


def zipf() -> Comparisons:
    side = Side("Tenure", tenure(), stored=100_000, requested=100_000, skewed=True)
    yield "hit, Zipf over 100,000", side, replace(side, name="cache", filters=native("cache"))


def two_workers() -> Comparisons:
    yield "hit, 1 KiB", Side("two workers", tenure(), workers=2), Side("one worker", tenure())


def leased() -> Comparisons:
    filters = tenure(consistency="invalidate", sidecar={"cluster": "sidecar"})
    yield "hit, 1 KiB", Side("leased", filters, leases=True), Side("fresh", tenure())


def uncacheable() -> Comparisons:
    side = Side("Tenure", tenure(), kind="private", stored=0, requested=0)
    for title, side in [("new URLs", side), ("one URL", replace(side, requested=1))]:
        yield f"uncacheable, {title}", side, replace(side, name="no filter", filters=[])


def uncacheable_when_full() -> Comparisons:
    few = Side("10,000 stored", tenure(), kind="private", stored=10_000, requested=0)
    yield "uncacheable, new URLs", replace(few, name="100,000 stored", stored=100_000), few


def floor() -> Comparisons:
    """What `probe.rs` reaches."""
    for size in [KIB, 16 * KIB]:
        probe = Side("probe", wasm(os.environ["PROBE_WASM"], size), size, stored=0)
        yield f"hit, {size // KIB} KiB", probe, Side("cache", native("cache"), size)
    probe = Side("probe", wasm(os.environ["PROBE_WASM"], 0), kind="private", stored=0, requested=0)
    yield "uncacheable, new URLs", probe, replace(probe, name="no filter", filters=[])


def misses(capacity_mib: int) -> Comparisons:
    full = Side("Tenure", tenure(capacity=f"{capacity_mib}MiB"), stored=capacity_mib * MIB // KIB, requested=0)
    yield f"miss that evicts, 1 KiB in {capacity_mib} MiB", full, Side("no filter", [], stored=0, requested=0)


def control() -> Comparisons:
    side = Side("cache", native("cache"))
    yield "control: hit, 1 KiB", side, side


CASES: dict[str, Callable[[], Comparisons]] = {
    "1k": partial(hits, KIB),
    "16k": partial(hits, 16 * KIB),
    "128k": partial(hits, 128 * KIB),
    "1m": partial(hits, MIB),
    "stored": many_stored,
    "spread": many_requested,
    "zipf": zipf,
    "workers": two_workers,
    "leased": leased,
    "uncacheable": uncacheable,
    "uncacheable-10x": uncacheable_when_full,
    "miss": partial(misses, 8),
    "miss-10x": partial(misses, 80),
    "floor": floor,
    "control": control,
}


def load(rig: Rig, envoy: Envoy, side: Side, seconds: int) -> subprocess.Popen:
    prefix = side.prefix if side.requested else f"{side.prefix}{next(UNUSED_PREFIXES)}-"
    return rig.start(wrk(envoy.port, seconds, prefix, side.requested, side.skewed), stdout=subprocess.DEVNULL)


def one_round(rig: Rig, pair: list[tuple[Envoy, Side]], seconds: int) -> list[float]:
    """Each side's requests per CPU second."""
    time.sleep(COUNTER_LAG)
    counters = [Counter(envoy.stats()) for envoy, _ in pair]
    cpu_before = [envoy.cpu_seconds() for envoy, _ in pair]
    for client in [load(rig, envoy, side, seconds) for envoy, side in pair]:
        check(client.wait() == 0, "wrk failed")
    cpu = [envoy.cpu_seconds() - before for (envoy, _), before in zip(pair, cpu_before)]
    time.sleep(COUNTER_LAG)
    rates = []
    for (envoy, side), before, spent in zip(pair, counters, cpu):
        counted = Counter(envoy.stats()) - before
        side.verify(counted)
        rates.append(counted[REQUESTS] / spent)
    return rates


def start(rig: Rig, side: Side, core: int) -> Envoy:
    sidecar = Sidecar(rig) if side.leases else None
    front = sidecar and Envoy(rig, tenure(role="origin", sidecar={"cluster": "sidecar"}), sidecar=sidecar)
    return Envoy(rig, side.filters, side.workers, core, front, sidecar)


def measure(sides: list[Side], core: int, rounds: int, seconds: int) -> list[list[float]]:
    with Rig() as rig:
        pair = [(start(rig, side, core), side) for side in sides]
        for envoy, side in pair:
            envoy.fetch(f"/fresh/{side.size}/{n}" for n in range(side.stored))
        one_round(rig, pair, 1)  # Warms both up.
        return [one_round(rig, pair, seconds) for _ in range(rounds)]


def compare(title: str, sides: list[Side], core: int, options: argparse.Namespace) -> None:
    # Where its memory happens to lie makes a process a few percent faster or slower for its whole life.
    # So each round has new ones, unless they would take long to fill.
    if all(side.stored <= 100 for side in sides):
        rounds = [measure(sides, core, 1, options.seconds)[0] for _ in range(options.rounds)]
    else:
        rounds = measure(sides, core, options.rounds, options.seconds)
    rates = [statistics.median(side) for side in zip(*rounds)]
    ratios = [ours / theirs for ours, theirs in rounds]
    cells = [title, *(f"{side.name}: {rate:,.0f}" for side, rate in zip(sides, rates))]
    cells += [spread(ratios, ".2f"), spread([1 / ratio for ratio in ratios], ".2f")]
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2, help="length of a round")
    parser.add_argument("--first", action="store_true", help="only the first comparison of each case")
    parser.add_argument("--against", metavar="WASM", help="compare with another build of the filter instead")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")

    cores = sorted(os.sched_getaffinity(0))
    check(len(cores) >= 2, "this needs two cores")
    os.sched_setaffinity(0, cores[:-1])

    print("| Case | A, requests per CPU second | B | A / B, median (range) | A's CPU / B's |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for case in options.cases or CASES:
        compared = None
        for title, ours, theirs in CASES[case]():
            if options.against:
                if ours == compared:
                    continue
                compared = ours
                theirs = replace(ours, name=Path(options.against).name, filters=with_code(ours, options.against))
            compare(title, [ours, theirs], cores[-1], options)
            if options.first:
                break


def with_code(side: Side, file: str) -> list[dict]:
    return json.loads(json.dumps(side.filters).replace(os.environ["TENURE_WASM"], os.path.abspath(file)))


if __name__ == "__main__":
    main()
