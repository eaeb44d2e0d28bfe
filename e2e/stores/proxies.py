"""Servers on loopback that pass traffic on, and spoil some of it."""

import collections
import contextlib
import hashlib
import http.client
import http.server
import itertools
import select
import socket
import socketserver
import threading


class Proxy(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, handler, upstream_port, faults):
        super().__init__(("127.0.0.1", 0), handler)
        self.port, self.upstream_port = self.server_address[1], upstream_port
        self.faults, self.spoiled = itertools.cycle(faults or [None]), collections.Counter()
        self.fetched = []
        self.recently_spoiled = set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def next_fault(self, subject):
        """No subject is spoiled twice in a row, so bounded retries always get through."""
        if subject in self.recently_spoiled:
            self.recently_spoiled.remove(subject)
            return None
        fault = next(self.faults)
        if fault:
            self.recently_spoiled.add(subject)
            self.spoiled[fault] += 1
        return fault

    def handle_error(self, request, client_address):
        """Clients hang up on a spoiled answer."""


class HttpHandler(http.server.BaseHTTPRequestHandler):
    FAULTS = ("503", None, "cut", None, "lost answer", None, None, "stall", None, None, None)

    def forward(self, path, body):
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)
        upstream.request(self.command, path, body, dict(self.headers))
        return upstream.getresponse()

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.next_fault((self.command, self.path))
        if fault == "503":
            return self.send_error(503)
        answer = self.forward(self.path, body)
        content = answer.read()
        if self.command == "GET":
            self.server.fetched.append((self.path, len(content)))
        if fault == "lost answer":
            return
        headers = {name.lower(): value for name, value in answer.getheaders()}
        headers.pop("transfer-encoding", None)
        headers.setdefault("content-length", str(len(content)))
        self.send_response_only(answer.status)
        for name, value in {**headers, "connection": "close"}.items():
            self.send_header(name, value)
        self.end_headers()
        self.close_connection = True
        self.wfile.write(content[: len(content) // 2] if fault else content)
        if fault == "stall":
            self.rfile.read()

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *arguments):
        pass


class GcsHandler(HttpHandler):
    """fake-gcs-server has the XML API's upload only in its signed-URL form, and answers it without an ETag."""

    def forward(self, path, body):
        if self.command != "PUT":
            return super().forward(path, body)
        answer = super().forward(f"{path}?X-Goog-Algorithm=GOOG4-RSA-SHA256", body)
        answer.headers["ETag"] = f'"{hashlib.md5(body).hexdigest()}"'
        return answer


class TcpHandler(socketserver.BaseRequestHandler):
    """Spoils a connection at its third answer."""

    FAULTS = ("cut", "stall")

    def handle(self):
        fault = self.server.next_fault("connection")
        with socket.create_connection(("127.0.0.1", self.server.upstream_port)) as upstream:
            answers = 0
            while not fault or answers < 3:
                source = select.select([self.request, upstream], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                answers += source is upstream
                if not fault or answers < 3:
                    (self.request if source is upstream else upstream).sendall(data)
        while fault == "stall" and self.request.recv(1 << 16):
            pass


@contextlib.contextmanager
def proxy(handler, upstream_port, faulty):
    with Proxy(handler, upstream_port, handler.FAULTS if faulty else None) as server:
        yield server
        server.shutdown()
