"""A service that knows nothing of caches: PUT stores a note, GET returns it and says `no-cache`."""

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

notes: dict[str, bytes] = {}


class Notes(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.answer(200 if self.path in notes else 404, notes.get(self.path, b""))

    def do_PUT(self) -> None:
        notes[self.path] = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.answer(200, b"saved")

    def answer(self, status: int, body: bytes) -> None:
        self.send_response(status)
        self.send_header("cache-control", "no-cache")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        print(f"    (the service was asked: {self.command} {self.path})", flush=True)


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Notes).serve_forever()
