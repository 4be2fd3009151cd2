"""The benchmarks' origin: GET /KIND/SIZE/ANYTHING answers SIZE bytes that no other URL has.

KIND is `fresh` (cacheable for a day) or `private`. GET /count tells how many of those it has answered.
Its argument is a delay in milliseconds. It prints its port and serves until its standard input closes.
"""

import asyncio
import sys
from email.utils import formatdate

CACHE_CONTROL = {b"fresh": b"public, max-age=86400", b"private": b"private"}
# Of a fresh response of 256 bytes as it is sent, from the status line to the empty one.
HEADER_BYTES = 166


def body(path: bytes) -> bytes:
    size = int(path.split(b"/")[2])
    return path[-size:] if size < len(path) else path.ljust(size, b".")


class Origin(asyncio.Protocol):
    date = formatdate(usegmt=True).encode()
    answered = 0

    def connection_made(self, transport):
        self.transport = transport
        self.unread = b""

    def data_received(self, data):
        *requests, self.unread = (self.unread + data).split(b"\r\n\r\n")
        for request in requests:
            path = request.split(b" ", 2)[1]
            if path == b"/count":
                self.transport.write(b"HTTP/1.1 200 OK\r\ncontent-length: 12\r\n\r\n%12d" % Origin.answered)
            elif delay := int(sys.argv[1]):
                asyncio.get_running_loop().call_later(delay / 1000, self.answer, path)
            else:
                self.answer(path)

    def answer(self, path: bytes):
        Origin.answered += 1
        content = body(path)
        self.transport.write(
            b"HTTP/1.1 200 OK\r\ndate: %s\r\ncache-control: %s\r\ncontent-type: application/octet-stream\r\n"
            b'etag: "1"\r\ncontent-length: %d\r\n\r\n%s'
            % (self.date, CACHE_CONTROL[path.split(b"/")[1]], len(content), content)
        )


async def main():
    server = await asyncio.get_running_loop().create_server(Origin, "127.0.0.1", 0, backlog=1024)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(main())
