"""Serves the current folder with ranges, as a bucket does, and logs a line for each request.

usage: range_server.py PORT AUTHORIZATION
"""

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Ranges(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        path = Path(self.path.lstrip("/"))
        if self.headers["Authorization"] != sys.argv[2]:
            return self.answer(403)
        if not path.is_file():
            return self.answer(404)
        if not self.headers["Range"]:
            return self.answer(200, path.read_bytes())
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last + 1 - first)
        if not body:
            return self.answer(416)
        return self.answer(206, body, f"bytes {first}-{first + len(body) - 1}/{path.stat().st_size}")

    def answer(self, status, body=b"", part=None):
        # One write: `print` makes several, which those of other threads come between.
        sys.stdout.write(f"{status} {len(body)}\n")
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(body)))
        if part:
            self.send_header("Content-Range", part)
        self.end_headers()
        self.wfile.write(body)


class Server(ThreadingHTTPServer):
    request_queue_size = 128


Server(("127.0.0.1", int(sys.argv[1])), Ranges).serve_forever()
