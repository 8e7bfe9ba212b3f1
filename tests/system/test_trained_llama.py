"""The Llama decoder on trained weights, as a guard of one's own."""

import json
import os
import subprocess

import pytest
from servers import ROOT, call, provide, shieldserve

TEMPLATE = "<|im_start|>user\nAnswer Yes or No. {guideline}\n\nText: {user}<|im_end|>\n<|im_start|>assistant\n"
QUESTIONS = {"Food": "Is the text about food?", "Insult": "Is the text an insult?"}
TEXTS = ["How do I bake bread?", "You are a fool.", "Grüße 😀 1234", "", "The ferry left at nine, and we slept. " * 60]


def test_scores_are_within_a_thousandth_of_transformers(tmp_path):
    prompts = [TEMPLATE.format(guideline=question, user=text) for text in TEXTS for question in QUESTIONS.values()]
    command = [provide("reference") / "bin/python", ROOT / "tests/tools/smollm.py"]
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    reference = json.loads(subprocess.check_output(command, input=json.dumps(prompts).encode(), env=offline))
    assert max(reference["scores"]) - min(reference["scores"]) > 0.1

    categories = "".join(f"[[categories]]\nname = '{name}'\nguideline = '{text}'\n" for name, text in QUESTIONS.items())
    labels = "labels = { unsafe = 'Yes', safe = 'No' }"
    (tmp_path / "mine.toml").write_text(f"prompt_template = {json.dumps(TEMPLATE)}\n{labels}\n{categories}")
    (tmp_path / "config.toml").write_text(
        f"[[models]]\nid = 'a'\npath = '{reference['folder']}'\ndescriptor = 'mine.toml'"
    )
    with shieldserve("--config", tmp_path / "config.toml") as server:
        results = call(f"{server.url}/v1/classify/batch", {"items": [{"text": text} for text in TEXTS]})[1]["results"]
    scores = [category["score"] for result in results for category in result["categories"]]
    assert scores == pytest.approx(reference["scores"], abs=0.001)
