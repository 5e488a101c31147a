"""A webhook on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.answers.pop(0) if self.server.answers else self.server.status
        self.server.seen.append((status, self.headers, body))
        if status == 200:
            self.server.accepted.append(body)
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiver(*answers):
    """A server that gives `answers`, and after them its `status`."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.answers, server.status, server.seen, server.accepted = list(answers), 200, [], []
        server.url = f"http://user:hunter2@127.0.0.1:{server.server_port}/hunter2"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()
