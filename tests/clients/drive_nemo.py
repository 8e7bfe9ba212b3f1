"""Sends one user message through NeMo Guardrails for each job on standard input."""

import json
import sys

from nemoguardrails import LLMRails, RailsConfig

for line in sys.stdin:
    job = json.loads(line)
    rails = LLMRails(RailsConfig.from_content(yaml_content=job["config"]))
    try:
        result = rails.generate(messages=[*job.get("history", []), {"role": "user", "content": job["text"]}])["content"]
    except Exception as error:
        result = f"raised {type(error).__name__}: {error}"
    print("RESULT", json.dumps(result), flush=True)
