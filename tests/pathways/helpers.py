"""Small studies, pathway files and a loopback server."""

import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd

from metabkit.core.study import Study


def study_of(names, **annotations):
    names = pd.Index(list(names), name="feature")
    values = pd.DataFrame(np.ones((2, len(names))), pd.Index(["a", "b"], name="sample"), names)
    return Study(values, pd.DataFrame(index=values.index), pd.DataFrame(annotations, names))


def members(pathways):
    return {pathway.name: set(pathway.features) for pathway in pathways.items}


def distance(pathways, name, first, second):
    (pathway,) = (item for item in pathways.items if item.name == name)
    return pathway.distances[pathway.features.index(first), pathway.features.index(second)]


def cpd(number):
    return f"C{number:05}"


def kgml(code, title, reactions, drawn=()):
    """A map whose reactions are (substrate, product) pairs of compound numbers."""
    numbers = sorted({*drawn, *(number for pair in reactions for number in pair)})
    entries = (f'<entry id="{n}" name="cpd:{cpd(n)}" type="compound"/>' for n in numbers)
    steps = (
        f'<reaction id="9{a}{b}" name="rn:R00001" type="irreversible">'
        f'<substrate id="{a}" name="cpd:{cpd(a)}"/><product id="{b}" name="cpd:{cpd(b)}"/>'
        "</reaction>"
        for a, b in reactions
    )
    return (
        f'<?xml version="1.0"?>\n<pathway name="path:{code}" title="{title}">'
        f"{''.join(entries)}{''.join(steps)}</pathway>"
    )


@contextmanager
def serve(replies):
    """Serve `replies` on loopback: path -> bytes, a status, or a list of those to give in turn.

    A (bytes, length) pair announces a length that it does not send. The server has `address`,
    `replies`, and `asked` and `times` for the requests so far.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            server.times.append(time.monotonic())
            reply = replies.get(self.path, 404)
            if isinstance(reply, list):
                reply = reply.pop(0) if len(reply) > 1 else reply[0]
            status, body = (reply, b"") if isinstance(reply, int) else (200, reply)
            body, length = body if isinstance(body, tuple) else (body, len(body))
            self.send_response(status)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.address = f"http://127.0.0.1:{server.server_port}"
    server.replies, server.asked, server.times = replies, [], []
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    try:
        yield server
    finally:
        server.shutdown()
        thread.join()
        server.server_close()


def hang_up(server):
    """Drop every connection unanswered, as a broken network does, while still holding the port."""
    server.verify_request = lambda *_: False
