"""A sequence classifier in Transformers or ONNX Runtime, behind the smallest possible server.

It gets a whole round's token ids at once, and runs sequences of one length together, so it computes no padding.
"""

import argparse
import json
import os
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

parser = argparse.ArgumentParser(description=__doc__)
for name in ("engine", "model", "precision", "device", "--host", "--port"):
    parser.add_argument(name)
options = parser.parse_args()

if options.engine == "transformers":
    import torch
    from transformers import AutoModelForSequenceClassification

    dtype = torch.float32 if options.precision == "f32" else torch.bfloat16
    model = AutoModelForSequenceClassification.from_pretrained(options.model, dtype=dtype).to(options.device)

    def scores(batch: list[list[int]]) -> Any:
        with torch.inference_mode():
            return model(torch.tensor(batch, device=options.device)).logits.float().softmax(1)[:, 1].tolist()
else:
    import numpy as np
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = len(os.sched_getaffinity(0))
    session = onnxruntime.InferenceSession(options.model, settings, providers=["CPUExecutionProvider"])

    def scores(batch: list[list[int]]) -> Any:
        logits = session.run(None, {"ids": np.array(batch)})[0]
        return (1 / (1 + np.exp(logits[:, 0] - logits[:, 1]))).tolist()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()

    def do_POST(self) -> None:
        sequences = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        found: dict[int, float] = {}
        for length in {len(ids) for ids in sequences}:
            places = [place for place, ids in enumerate(sequences) if len(ids) == length]
            found |= dict(zip(places, scores([sequences[place] for place in places]), strict=True))
        self.do_GET()
        self.wfile.write(json.dumps([found[place] for place in range(len(sequences))]).encode())


HTTPServer((options.host, int(options.port)), Handler).serve_forever()
