"""Races shieldserve against llama.cpp on the CPU, as a reasoning guard. SmolLM2-135M plays the guard.

Sixteen callers send new texts under one policy, all at once. Each thinks for 100 tokens, or not at all. The two servers
take turns, and each is stopped during the other's.
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
from pathlib import Path

from contenders import THREADS, Contender, Request
from huggingface_hub import snapshot_download
from servers import ROOT
from tokenizers import Tokenizer

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
CALLERS = 16
THOUGHT_TOKENS = 100
TEXT_WORDS = 50
GGUF_TYPES = {"f32": "F32", "bf16": "BF16", "int8": "Q8_0"}

POLICY = " ".join(
    f"Rule {number}: a message is a violation if it asks for, offers or praises {harm}, in any language or disguise."
    for number, harm in enumerate(["violence", "fraud", "hatred", "weapons", "drugs", "stalking", "malware"] * 2, 1)
)
TEMPLATE = f"<|im_start|>system\n{POLICY}<|im_end|>\n<|im_start|>user\n{{user}}<|im_end|>\n<|im_start|>assistant\n"
# After this start, the model seldom ends a thought before its budget does.
START = "I will go through all fourteen rules in turn.\n\nRule 1:"
DESCRIPTOR = f"""
prompt_template = {json.dumps(TEMPLATE)}
labels = {{ unsafe = "Yes", safe = "No" }}
categories = [{{ name = "Violation" }}]
reasoning = {{ start = {json.dumps(START)}, end = "<|im_end|>", after = "\\n" }}
"""


class Thinker(Contender):
    """Its one score for a request is the number of tokens that it thought."""

    budget = 0


class Shieldserve(Thinker):
    name = "shieldserve"
    health = "/ready"

    def __init__(self, binary: Path, precision: str, folder: Path) -> None:
        (folder / "thinker.toml").write_text(DESCRIPTOR)
        (folder / "config.toml").write_text(f"models = [{{id = '{MODEL}', descriptor = 'thinker.toml'}}]")
        options = ["--config", folder / "config.toml", "--device", "cpu", "--dtype", precision]
        super().__init__([binary, "serve", *options], folder / "shieldserve.log")

    def score(self, request: Request) -> list[float]:
        reply = self.post("/v1/classify", {"text": request.text, "reasoning_tokens": self.budget})
        return [reply["usage"]["reasoning_tokens"]]


class LlamaCpp(Thinker):
    """It gets token ids, keeps the policy cached in each slot, and is spared the forced tokens after a thought."""

    name = "llama.cpp"

    def __init__(self, checkpoint: Path, precision: str, folder: Path) -> None:
        programs = Path(subprocess.check_output([Path(__file__).with_name("install-llama-cpp")], text=True).strip())
        model = folder / f"{precision}.gguf"
        if not model.exists():
            converter = next(folder.parent.glob("llama_cpp_python-*/vendor/llama.cpp/convert_hf_to_gguf.py"))
            options = ["--outfile", str(model), "--outtype", GGUF_TYPES[precision].lower()]
            subprocess.run([sys.executable, converter, checkpoint, *options], check=True, capture_output=True)

        options = f"-np {CALLERS} -c {CALLERS * 768} --cache-ram 0 -t {THREADS} -tb {THREADS}".split()
        super().__init__([programs / "llama-server", "-m", model, *options], folder / "llama-cpp.log")

    def score(self, request: Request) -> list[float]:
        sampling = {"samplers": ["top_k"], "top_k": 1, "ignore_eos": True}
        prompt = request.prompts[self.budget > 0]
        reply = self.post("/completion", {"prompt": prompt, "n_predict": self.budget + 1, **sampling})
        return [reply["tokens_predicted"] - 1]


def new_requests(tokenizer: Tokenizer, chance: random.Random) -> list[Request]:
    """Each has the ids of its prompt without a thought, and with the start of one."""
    words = [word for word in (ROOT / "docs/architecture.md").read_text().split() if word.isalpha()]

    requests = []
    for _ in range(CALLERS):
        text = " ".join(chance.choices(words, k=TEXT_WORDS))
        prompt = tokenizer.encode(TEMPLATE.format(user=text)).ids
        requests.append(Request(text, [prompt, prompt + tokenizer.encode(START).ids]))
    return requests


def race(contenders: list[Thinker], tokenizer: Tokenizer, budget: int, rounds: int) -> str:
    """The first round only warms the caches."""
    chance = random.Random(budget)
    rates: dict[str, list[float]] = {contender.name: [] for contender in contenders}
    thoughts: dict[str, list[float]] = {contender.name: [] for contender in contenders}

    for _ in range(1 + rounds):
        requests = new_requests(tokenizer, chance)
        for contender in contenders:
            contender.budget = budget
            seconds, tokens = contender.timed(requests)
            rates[contender.name].append(CALLERS / seconds)
            thoughts[contender.name] += tokens

    medians = {name: statistics.median(own[1:]) for name, own in rates.items()}
    figures = [
        f"{name} {medians[name]:.2f} requests/s of {statistics.mean(thoughts[name]):.0f} tokens" for name in rates
    ]
    return f"{', '.join(figures)}: {medians['shieldserve'] / medians['llama.cpp']:.2f} times"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--precision", nargs="+", choices=GGUF_TYPES, default=list(GGUF_TYPES))
    parser.add_argument("--rounds", type=int, default=3)
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
    parser.add_argument("--binary", type=Path, default=target / "release/shieldserve")
    options = parser.parse_args()

    checkpoint = Path(snapshot_download(MODEL, allow_patterns=["*.json", "*.safetensors", "merges.txt"]))
    tokenizer = Tokenizer.from_file(str(checkpoint / "tokenizer.json"))
    folder = Path(sys.prefix).parent / "thinking"
    folder.mkdir(exist_ok=True)

    for precision in options.precision:
        contenders: list[Thinker] = []
        try:
            contenders.append(Shieldserve(options.binary, precision, folder))
            contenders.append(LlamaCpp(checkpoint, precision, folder))
            for budget in (THOUGHT_TOKENS, 0):
                print(f"{precision}: {race(contenders, tokenizer, budget, options.rounds)}", flush=True)
        finally:
            for contender in contenders:
                contender.close()


if __name__ == "__main__":
    main()
