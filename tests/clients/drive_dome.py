"""Sends one text through one of Vijil Dome's guards for each job on standard input."""

import json
import os
import sys

import vijil_dome.detectors.methods.toxicity_mbert  # noqa: F401
from vijil_dome import Dome
from vijil_dome.detectors.methods import remote_method

for line in sys.stdin:
    job = json.loads(line)
    os.environ |= {"OPENAI_BASE_URL": f"{job['url']}/v1", "OPENAI_API_KEY": "EMPTY", "DOME_INFERENCE_URL": job["url"]}
    # It keeps the first URL that it sees.
    remote_method._dispatcher = None
    result = Dome({"input-guards": ["guard"], "guard": job["guard"]}).guard_input(job["text"])
    print("RESULT", json.dumps("allowed" if result.is_safe() else "blocked"), flush=True)
