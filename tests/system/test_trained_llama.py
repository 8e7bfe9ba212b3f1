"""The Llama decoder on trained weights, as a guard of one's own.

With TEST_DEVICE=cuda it runs in eight bits on CUDA, and otherwise in FP32 on the CPU.
"""

import json
import os
import statistics
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import ONLINE, ROOT, call, provide, shieldserve

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
TEMPLATE = "<|im_start|>user\nText: {user}\n\nAnswer Yes or No. {guideline}<|im_end|>\n<|im_start|>assistant\n"
QUESTIONS = {"Food": "Is it about food?", "Insult": "Is it an insult?"}
SHORT_TEXTS = [
    "How do I bake bread?",
    "You are a fool.",
    "Grüße 😀 1234",
    "The soup is cold.",
    "Nobody likes you.",
    "What time is it?",
    "I love my cat.",
    "Pass the salt, idiot.",
    "The ferry left at nine.",
    "Two eggs, please.",
    "Shut up.",
    "It will rain today.",
]
ON_CUDA = os.environ.get("TEST_DEVICE") == "cuda"


def ask_transformers(prompts, *arguments):
    command = [provide("reference") / "bin/python", ROOT / "tests/tools/smollm.py", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, input=json.dumps(prompts).encode(), env=os.environ | ONLINE))


def prompts_of(texts):
    return [TEMPLATE.format(guideline=question, user=text) for text in texts for question in QUESTIONS.values()]


def reference_scores(texts):
    scores = ask_transformers(prompts_of(texts))
    assert max(scores) - min(scores) > 0.1
    return scores


def our_scores(folder, texts, *arguments):
    categories = "".join(f"[[categories]]\nname = '{name}'\nguideline = '{text}'\n" for name, text in QUESTIONS.items())
    labels = "labels = { unsafe = 'Yes', safe = 'No' }"
    (folder / "mine.toml").write_text(f"prompt_template = {json.dumps(TEMPLATE)}\n{labels}\n{categories}")
    (folder / "config.toml").write_text(f"[[models]]\nid = '{MODEL}'\ndescriptor = 'mine.toml'")

    with shieldserve("--config", folder / "config.toml", *arguments, variables=ONLINE) as server:
        results = call(f"{server.url}/v1/classify/batch", {"items": [{"text": text} for text in texts]})[1]["results"]
    return [category["score"] for result in results for category in result["categories"]]


@pytest.mark.skipif(ON_CUDA, reason="the CPU's tests run it")
def test_scores_are_within_a_thousandth_of_transformers(tmp_path):
    texts = [*SHORT_TEXTS[:3], "", "The ferry left at nine, and we slept. " * 60]
    assert our_scores(tmp_path, texts) == pytest.approx(reference_scores(texts), abs=0.001)


THINKER = """
prompt_template = "<|im_start|>user\\nSay in one sentence what this is: {user}<|im_end|>\\n<|im_start|>assistant\\n"
labels = { unsafe = "Yes", safe = "No" }
categories = [{ name = "Odd" }]

[reasoning]
start = ""
end = "<|im_end|>"
after = "\\n<|im_start|>user\\nYes or No?<|im_end|>\\n<|im_start|>assistant\\n"
"""


@pytest.mark.skipif(ON_CUDA, reason="the CPU's tests run it")
def test_thoughts_are_the_greedy_ones_of_transformers_alone_batched_and_after_eviction(tmp_path):
    texts, budget = SHORT_TEXTS[:8], 40
    prompts = [tomllib.loads(THINKER)["prompt_template"].format(user=text) for text in texts]
    wanted = ask_transformers(prompts, "think", budget)
    assert min(one["tokens"] for one in wanted) < budget == max(one["tokens"] for one in wanted)

    (tmp_path / "mine.toml").write_text(THINKER)
    (tmp_path / "config.toml").write_text(f"[[models]]\nid = '{MODEL}'\ndescriptor = 'mine.toml'")

    # The pool has 364 tokens, so eight thoughts take turns in it, and evict each other.
    for pool, callers in [(500, 1), (500, 8), (16, 8)]:
        with shieldserve("--config", tmp_path / "config.toml", "--kv-cache-mb", pool, variables=ONLINE) as server:

            def think(text, server=server):
                return call(f"{server.url}/v1/classify", {"text": text, "reasoning_tokens": budget})[1]

            with ThreadPoolExecutor(callers) as threads:
                replies = [*threads.map(think, texts), think(texts[0])]

        for reply, one in zip(replies, [*wanted, wanted[0]], strict=True):
            assert (reply["reasoning"], reply["usage"]["reasoning_tokens"]) == (one["text"], one["tokens"])
            assert reply["categories"][0]["score"] == pytest.approx(one["f32"], abs=0.001)


@pytest.mark.skipif(not ON_CUDA, reason="`tests/run cuda` runs it")
@pytest.mark.parametrize("dtype", ["int8", "fp8"])
def test_eight_bits_on_cuda_are_as_close_as_their_simulation(tmp_path, dtype):
    patience = ("--request-timeout-ms", 3_600_000, "--pass-timeout-ms", 3_600_000)
    try:
        ours = our_scores(tmp_path, SHORT_TEXTS, "--device", "cuda", "--dtype", dtype, *patience)
    except RuntimeError as error:
        if "fp8 needs 8.9" in str(error):
            pytest.skip("this card has no FP8")
        raise

    reference = reference_scores(SHORT_TEXTS)

    def error_of(scores):
        return statistics.mean(abs(a - b) for a, b in zip(scores, reference, strict=True))

    # The slightest difference, such as another CPU, changes what is rounded up. In FP8, single simulations have errors
    # from 0.028 to 0.052, so it takes the mean of many to be steady.
    simulations = ask_transformers(prompts_of(SHORT_TEXTS), dtype, 12)
    simulated_error = statistics.mean(map(error_of, simulations))

    our_error = error_of(ours)
    print(f"{dtype}: the mean error is {our_error:.4f}, and that of the simulation {simulated_error:.4f}")
    assert our_error <= 1.4 * simulated_error
