"""A proxy in front of a store on loopback. It answers each request late, notes it, and may refuse it.

    python store_proxy.py PORT STORE_PORT DELAY_SECONDS

`GET /_requests` gives the notes since it was last asked. `PUT /_rules` takes a list of refusals, each of which is
[a pattern for the request's head, a status, S3's code for the error, how many times]. The first that applies counts,
and the status 200 lets a request through.
"""

import json
import re
import socket
import socketserver
import sys
import threading
import time
from contextlib import suppress
from io import BufferedIOBase
from typing import Any

CHUNK_BYTES = 1 << 20


class Proxy(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 256

    def __init__(self, port: int, store_port: int, delay: float) -> None:
        super().__init__(("127.0.0.1", port), Connection)
        self.store_port, self.delay, self.lock = store_port, delay, threading.Lock()
        self.notes: list[list[Any]] = []
        self.rules: list[list[Any]] = []

    def refusal_for(self, head: str) -> tuple[int, str] | None:
        method, target, _ = head.split(" ", 2)
        wanted = re.search(r"(?im)^range: bytes=(\d+)-(\d+)", head)
        with self.lock:
            self.notes.append([time.time(), method, target, wanted and [int(wanted[1]), int(wanted[2]) + 1], head])
            for rule in self.rules:
                if rule[3] and re.search(rule[0], head):
                    rule[3] -= 1
                    return (rule[1], rule[2]) if rule[1] != 200 else None
        return None


class Connection(socketserver.StreamRequestHandler):
    """Requests are read one by one. The store's answers are passed back as they come."""

    disable_nagle_algorithm = True
    server: Proxy

    def handle(self) -> None:
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.server.store_port)) as store:
            store.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pass_back, args=[store], daemon=True).start()
            while head := _head(self.rfile):
                if head.split(" ")[1] in ("/_requests", "/_rules"):
                    return self._control(head)
                refusal = self.server.refusal_for(head)
                time.sleep(self.server.delay)
                if refusal:
                    return self._refuse(head, *refusal)
                store.sendall(head.encode("latin-1"))
                for piece in _body(head, self.rfile):
                    store.sendall(piece)
            store.shutdown(socket.SHUT_RDWR)

    def _pass_back(self, store: socket.socket) -> None:
        buffer = memoryview(bytearray(CHUNK_BYTES))
        with suppress(OSError):
            while count := store.recv_into(buffer):
                self.request.sendall(buffer[:count])
            self.request.shutdown(socket.SHUT_RDWR)

    def _control(self, head: str) -> None:
        with self.server.lock:
            if head.startswith("PUT"):
                self.server.rules, notes = json.loads(b"".join(_body(head, self.rfile))), []
            else:
                notes, self.server.notes = self.server.notes, []
        self._answer(200, json.dumps(notes))

    def _refuse(self, head: str, status: int, code: str) -> None:
        if "100-continue" not in head.lower():
            list(_body(head, self.rfile))
        error = f"<Error><Code>{code}</Code><Message>The proxy was told to answer {code}.</Message></Error>"
        self._answer(status, "" if head.startswith("HEAD") else error)

    def _answer(self, status: int, text: str) -> None:
        head = f"HTTP/1.1 {status} -\r\nContent-Length: {len(text)}\r\nConnection: close\r\n\r\n"
        self.request.sendall((head + text).encode())


def _head(stream: BufferedIOBase) -> str:
    lines = []
    while line := stream.readline():
        lines.append(line)
        if line == b"\r\n":
            break
    return b"".join(lines).decode("latin-1")


def _body(head: str, stream: BufferedIOBase) -> Any:
    """Its bytes as they were sent, in pieces."""
    if re.search(r"(?im)^transfer-encoding:.*chunked", head):
        while size := int((line := stream.readline()).split(b";")[0], 16):
            yield line + stream.read(size + 2)
        yield line + _head(stream).encode("latin-1")
    elif length := re.search(r"(?im)^content-length: *(\d+)", head):
        for start in range(0, int(length[1]), CHUNK_BYTES):
            yield stream.read(min(CHUNK_BYTES, int(length[1]) - start))


if __name__ == "__main__":
    Proxy(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])).serve_forever()
