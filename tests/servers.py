"""A small HTTP server on loopback."""

import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextmanager
def serving(answer):
    """`answer(request)` returns a status, a body, and optionally a false length or headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body, *length = answer(self)
            self.send_response(status)
            for header in length.pop().items() if length and isinstance(length[0], dict) else ():
                self.send_header(*header)
            self.send_header("Content-Length", str(length[0] if length else len(body)))
            self.end_headers()
            with suppress(ConnectionError):  # The client may have timed out.
                self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
