"""Sends one text through one of Vijil Dome's guards for each job on standard input."""

import json
import os
import sys

from vijil_dome import Dome
from vijil_dome.detectors.methods import (  # noqa: F401
    embedding_models,
    gpt_oss_safeguard_policy,
    llm_models,
    pi_hf_mbert,
    prompt_harmfulness,
    remote_method,
    stereotype_eeoc,
    toxicity_mbert,
)
from vijil_dome.types import DomePayload

for line in sys.stdin:
    job = json.loads(line)
    os.environ |= {"OPENAI_BASE_URL": f"{job['url']}/v1", "OPENAI_API_KEY": "EMPTY", "DOME_INFERENCE_URL": job["url"]}
    os.environ["GROQ_API_BASE"] = os.environ["OPENAI_BASE_URL"]
    # It keeps the first URL that it sees.
    remote_method._dispatcher = None
    content = DomePayload(text=job["text"], context=job["context"]) if job["context"] else job["text"]
    result = Dome({"input-guards": ["guard"], "guard": job["guard"]}).guard_input(content)
    print("RESULT", json.dumps("allowed" if result.is_safe() else "blocked"), flush=True)
