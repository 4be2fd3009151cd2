"""Varnish and nginx as caches in front of the benchmarks' origin, from Debian's packages."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from rig import Rig, Server, free_port, wait_for_port


def program(name: str) -> Path:
    return Path(shutil.which(name) or f"/usr/sbin/{name}")


class Varnish(Server):
    name = "Varnish"

    def __init__(self, rig: Rig, capacity: int, core: int | None = None):
        self.folder, self.port = Path(tempfile.mkdtemp(dir=rig.folder)), free_port()
        # Varnish cuts short a response that cannot fit, so those that may not are passed.
        (self.folder / "vcl").write_text(f"""vcl 4.1;
            import std;
            backend origin {{ .host = "127.0.0.1"; .port = "{rig.origin_port}"; }}
            sub vcl_backend_response {{
                if (std.integer(beresp.http.content-length, 0) > {capacity // 2}) {{ return (pass(1h)); }}
            }}""")
        modules = next(program("varnishd").parent.parent.glob("lib/*/varnish/vmods"))
        command = [program("varnishd"), "-F", "-j", "none", "-T", "none", "-n", self.folder / "work"]
        command += ["-a", f"127.0.0.1:{self.port}", "-f", self.folder / "vcl", "-s", f"malloc,{capacity}"]
        command += ["-p", f"vmod_path={modules}", "-p", "nuke_limit=100000"]
        self.process = rig.start(command, core, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_for_port(self.port)

    def held_bytes(self) -> int:
        command = ["varnishstat", "-n", self.folder / "work", "-1", "-f", "SMA.s0.g_bytes"]
        return int(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[1])


class Nginx(Server):
    name = "nginx"

    def __init__(self, rig: Rig, capacity: int, core: int | None = None, root: Path | None = None, speed: int = 1):
        """With `root` it serves the files there instead. Its clock runs `speed` times as fast."""
        self.folder, self.port = Path(tempfile.mkdtemp(dir=rig.folder)), free_port()
        rig.folder.chmod(0o755)
        self.folder.chmod(0o755)
        cache = 'proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_cache all;'
        files = f"root {root}; log_not_found off; sendfile on; expires 1d;"
        kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        (self.folder / "conf").write_text(f"""daemon off; pid pid; events {{}}
            http {{
                access_log off; keepalive_requests 100000000; keepalive_timeout 1d; client_header_timeout 1d;
                send_timeout 1d; proxy_connect_timeout 1d; proxy_read_timeout 1d; proxy_send_timeout 1d;
                {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                proxy_cache_path cache keys_zone=all:32m max_size={capacity} inactive=1d
                    manager_files=100000 manager_sleep=1ms;
                upstream origin {{ server 127.0.0.1:{rig.origin_port}; keepalive 64; keepalive_timeout 1d; }}
                server {{ listen 127.0.0.1:{self.port}; location / {{ {files if root else cache} }} }}
            }}""")
        command = [program("nginx"), "-p", self.folder, "-c", "conf", "-e", "stderr"]
        if speed > 1:
            self.name = f"nginx, clock at {speed} times"
            library = next(program("faketime").parent.parent.glob("lib/*/faketime/libfaketime.so.1"))
            command = ["env", f"LD_PRELOAD={library}", f"FAKETIME=+0 x{speed}", *command]
        self.process = rig.start(command, core)
        wait_for_port(self.port)

    def held_bytes(self) -> int:
        usage = subprocess.run(["du", "-sb", self.folder / "cache"], check=False, capture_output=True, text=True)
        return int(usage.stdout.split()[0])
