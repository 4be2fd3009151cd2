"""`tenure simulate`: its speed for one policy and size, and its memory as the same objects get ten times the lines."""

import gzip
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

from rig import check, spread


def run(log: Path, policy: str, capacity: str) -> tuple[float, int]:
    """Seconds, and the peak memory in MiB."""
    began = time.monotonic()
    command = [os.environ["TENURE"], "simulate", log, "--policy", policy, "--capacity", capacity]
    process, peak_kib = subprocess.Popen(command, stdout=subprocess.DEVNULL), 0
    # The peak that wait4 reports is never less than this script's own.
    while found := re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
        peak_kib = int(found[1])
        time.sleep(0.005)
    check(process.wait() == 0, "the simulator failed")
    return time.monotonic() - began, peak_kib // 1024


def main() -> None:
    print("| Trace | Lines | Policy | Capacity | Million requests a second, reading included (range) | Peak, MiB |")
    for name, copies in [("nasa-1995", 100), ("bu-proxy-1995", 1), ("bu-proxy-1995", 10)]:
        with tempfile.NamedTemporaryFile("w") as log:
            lines = 0
            for copy in range(copies):
                with gzip.open(Path(os.environ["TRACES"]) / f"{name}.csv.gz", "rt") as rows:
                    header = next(rows)
                    log.write(header if copy == 0 else "")
                    for row in rows:
                        seconds, rest = row.split(",", 1)
                        log.write(f"{int(seconds) + copy * 20_000_000},{rest}")
                        lines += 1
            log.flush()
            for policy, capacity in [("gdsp", "10%"), ("lru", "10%")]:
                times, peaks = zip(*(run(Path(log.name), policy, capacity) for _ in range(3)))
                rates = [lines / seconds / 1e6 for seconds in times]
                rate = spread(rates, ".2f")
                print(f"| {name} | {lines:,} | {policy} | {capacity} | {rate} | {max(peaks)} |", flush=True)


if __name__ == "__main__":
    main()
