"""Transformers behind the smallest possible server: eager attention, one prompt at a time."""

import argparse
import json
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import torch
from reference import Reference

parser = argparse.ArgumentParser(description=__doc__)
for name in ("folder", "precision", "device", "--host", "--port"):
    parser.add_argument(name)
options = parser.parse_args()
model = Reference(Path(options.folder), torch.float32 if options.precision == "f32" else torch.bfloat16, options.device)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()

    def do_POST(self) -> None:
        scores = [model.score(ids) for ids in json.loads(self.rfile.read(int(self.headers["Content-Length"])))]
        self.do_GET()
        self.wfile.write(json.dumps(scores).encode())


HTTPServer((options.host, int(options.port)), Handler).serve_forever()
