"""A 2 GiB object from the sidecar's disk, beside Envoy relaying the same file from nginx. Both read the page cache."""

import os
import statistics
import subprocess
import threading

from rig import MIB, Envoy, Rig, Sidecar, check, spread, tenure
from servers import Nginx

SIZE = 2048 * MIB
ROUNDS = 5


def download(envoy: Envoy, host: str) -> tuple[float, str]:
    """Bytes a second, and the Cache-Status."""
    command = ["curl", "--silent", "--fail", "--noproxy", "*", "--output", os.devnull, "--header", f"Host: {host}"]
    command += ["--write-out", "%{size_download} %{time_total} %header{cache-status}", f"127.0.0.1:{envoy.port}/big"]
    size, seconds, status = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split(" ", 2)
    check(int(size) == SIZE, f"only {size} bytes arrived")
    return SIZE / float(seconds), status


def main() -> None:
    with Rig() as rig:
        block = os.urandom(MIB)
        with (rig.folder / "big").open("wb") as file:
            file.writelines(block for _ in range(SIZE // MIB))
        nginx = Nginx(rig, MIB, root=rig.folder)
        host = f"127.0.0.1:{nginx.port}"
        mirrors = [[f"http://{host}/"]]
        sidecar = Sidecar(rig, mirrors=mirrors, data_dir=str(rig.folder / "data"), disk_capacity="3GiB")
        cache = Envoy(rig, tenure(mirrors=mirrors, sidecar={"cluster": "sidecar"}), upstream=nginx, sidecar=sidecar)
        relay = Envoy(rig, [], upstream=nginx)
        parts = [cache, sidecar]
        idle, peaks, done = [part.resident_bytes() for part in parts], [0, 0], threading.Event()

        def watch() -> None:
            while not done.wait(0.05):
                peaks[:] = [max(peak, part.resident_bytes()) for peak, part in zip(peaks, parts)]

        threading.Thread(target=watch, daemon=True).start()
        first, _ = download(cache, host)
        download(cache, host)
        rounds = [(*download(cache, host), download(relay, host)[0]) for _ in range(ROUNDS)]
        done.set()
    check(all("; hit" in status for _, status, _ in rounds), "the disk did not answer")
    ratios = [ours / theirs for ours, _, theirs in rounds]
    print(f"first download, through the sidecar to its disk: {first / MIB:,.0f} MiB/s")
    print(f"from the disk: {statistics.median(ours for ours, _, _ in rounds) / MIB:,.0f} MiB/s")
    print(f"to relaying from nginx: {spread(ratios, '.2f')}")
    print("growth of Envoy and of the sidecar, MiB:", *(round((peak - was) / MIB) for peak, was in zip(peaks, idle)))


if __name__ == "__main__":
    main()
