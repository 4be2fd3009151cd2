"""Envoy's memory while far more passes through the cache than fits in it.

Each case requests distinct URLs with distinct bodies through two workers, and samples Envoy's resident memory and
Tenure's stored bytes. It fails if the stored bytes pass `capacity`, or if memory is not flat: the second half of the
run may peak 10% above the first half, no more.
"""

import argparse
from dataclasses import dataclass

import origin
from rig import KIB, MIB, Envoy, Rig, check, tenure

SAMPLES = 20
FLAT = 1.10


@dataclass(frozen=True)
class Case:
    title: str
    capacity: int
    # Object sizes, taken in turn.
    sizes: list[int]
    urls: int


def twenty_times(capacity: int, sizes: list[int]) -> Case:
    urls = -(-20 * capacity * len(sizes) // sum(sizes))
    return Case("20 times the capacity, 1 KiB to 1 MiB", capacity, sizes, urls)


CASES = {
    "bytes": twenty_times(64 * MIB, [KIB] * 16 + [5000] * 8 + [16 * KIB] * 8 + [100_000] * 4 + [MIB]),
    "urls": Case("a million URLs, 256 bytes", 32 * MIB, [256], 1_000_000),
}


def run(case: Case) -> None:
    with Rig() as rig:
        envoy = Envoy(rig, tenure(capacity=f"{case.capacity // MIB}MiB"), workers=2)
        idle, resident, stored = envoy.resident_bytes(), [], []
        for sample in range(SAMPLES):
            numbers = range(case.urls * sample // SAMPLES, case.urls * (sample + 1) // SAMPLES)
            envoy.fetch(f"/fresh/{case.sizes[n % len(case.sizes)]}/{n}" for n in numbers)
            stats = envoy.stats()
            resident.append(envoy.resident_bytes())
            stored.append(stats["tenure.stored_bytes"])
    first, second = max(resident[: SAMPLES // 2]), max(resident[SAMPLES // 2 :])
    sizes = (f"{size / MIB:.1f}" for size in [case.capacity, max(stored), idle, first, second])
    print("|", " | ".join([case.title, f"{case.urls:,}", f"{stats['tenure.stores']:,}", *sizes]), "|", flush=True)
    if len(case.sizes) == 1:
        overhead = stored[-1] / stats["tenure.objects"] - case.sizes[0] - origin.HEADER_BYTES
        print(f"Each object is charged {overhead:.0f} bytes beyond its headers and body.")
    check(max(stored) <= case.capacity, "the stored bytes passed the capacity")
    check(stored[-1] >= case.capacity / 2, "the cache did not fill")
    check(second <= FLAT * first, f"memory kept growing, in MiB: {[size // MIB for size in resident]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", nargs="?", choices=CASES, help="default: all")
    chosen = parser.parse_args().case
    print("| Case | URLs | Stores | Capacity, MiB | Most stored | Envoy idle | Peak, first half | Peak, second half |")
    print("| --- |" + " ---: |" * 7)
    for name in [chosen] if chosen else CASES:
        run(CASES[name])


if __name__ == "__main__":
    main()
