"""A loopback web server."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with suppress(OSError):
            answer = self.server.answer(self)
            if isinstance(answer, bytes):
                self.send_response(200)
                self.end_headers()
                self.wfile.write(answer)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def web_server():
    """Set `answer` to a function of the request. It returns a body, or answers for itself."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.host, server.requests = f"127.0.0.1:{server.server_port}", []
        server.answer = lambda request: request.send_error(404)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server
        server.shutdown()
