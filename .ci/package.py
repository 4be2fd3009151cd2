"""Packs what `make build` wrote into a release: an archive, the filter as an OCI image, and their checksums.

The output depends only on the input and on $SOURCE_DATE_EPOCH, so two builds of the same files are byte-identical.
"""

import gzip
import hashlib
import io
import json
import os
import platform
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DIST = ROOT / "dist"
OCI = "application/vnd.oci.image"

Files = dict[str, bytes]


def tenure(*arguments: str) -> bytes:
    return subprocess.run([DIST / "tenure", *arguments], check=True, stdout=subprocess.PIPE).stdout


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checksums(files: Files) -> bytes:
    return "".join(f"{sha256(data)}  {name}\n" for name, data in sorted(files.items())).encode()


def tar(files: Files, folder: str = "") -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, data in sorted(files.items()):
            entry = tarfile.TarInfo(folder + name)
            entry.size = len(data)
            entry.mode = 0o755 if name == "tenure" or data.startswith(b"#!") else 0o644
            entry.mtime = int(os.environ.get("SOURCE_DATE_EPOCH") or 0)
            archive.addfile(entry, io.BytesIO(data))
    return packed.getvalue()


def oci_image(wasm: bytes, version: str) -> bytes:
    """An OCI archive whose one layer holds plugin.wasm, the form that Istio and Envoy Gateway both pull."""
    files: Files = {"oci-layout": b'{"imageLayoutVersion":"1.0.0"}'}

    def blob(kind: str, data: bytes) -> dict[str, object]:
        files[f"blobs/sha256/{sha256(data)}"] = data
        return {"mediaType": f"{OCI}.{kind}", "digest": f"sha256:{sha256(data)}", "size": len(data)}

    layer = tar({"plugin.wasm": wasm})
    # The format demands a platform. No puller of wasm reads it, and the image runs on any.
    config = {
        "architecture": "amd64",
        "os": "linux",
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{sha256(layer)}"]},
    }
    manifest = {
        "schemaVersion": 2,
        "mediaType": f"{OCI}.manifest.v1+json",
        "config": blob("config.v1+json", json.dumps(config).encode()),
        "layers": [blob("layer.v1.tar+gzip", gzip.compress(layer, mtime=0))],
        "annotations": {
            "module.wasm.image/variant": "compat",
            "org.opencontainers.image.title": "tenure",
            "org.opencontainers.image.version": version,
            "org.opencontainers.image.licenses": "Apache-2.0",
        },
    }
    tagged = blob("manifest.v1+json", json.dumps(manifest).encode())
    tagged["annotations"] = {"org.opencontainers.image.ref.name": version}
    files["index.json"] = json.dumps({"schemaVersion": 2, "manifests": [tagged]}).encode()
    return tar(files)


def archive_files() -> Files:
    files: Files = {name: (DIST / name).read_bytes() for name in ["tenure", "tenure.wasm"]}
    files |= {name: (ROOT / name).read_bytes() for name in ["README.md", "LICENSE"]}
    for folder in ["charts", "envoy", "examples", "docs"]:
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                data = path.read_bytes()
                # In the archive the filter is at the top, and the configurations have to work as they are.
                moved = data.replace(b"dist/tenure.wasm", b"tenure.wasm") if path.suffix == ".yaml" else data
                files[path.relative_to(ROOT).as_posix()] = moved
    files["settings.schema.json"] = tenure("schema")
    return files | {"SHA256SUMS": checksums(files)}


def main() -> None:
    version = tenure("--version").decode().split()[1]
    name = f"tenure-{version}-{platform.machine()}-{platform.system().lower()}"
    release: Files = {
        f"{name}.tar.gz": gzip.compress(tar(archive_files(), f"{name}/"), mtime=0),
        f"tenure-filter-{version}.oci.tar": oci_image((DIST / "tenure.wasm").read_bytes(), version),
    }
    for file, data in (release | {"SHA256SUMS": checksums(release)}).items():
        (DIST / file).write_bytes(data)
        print(f"wrote dist/{file}")


if __name__ == "__main__":
    main()
