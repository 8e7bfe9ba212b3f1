"""Writes tests/fixtures: two small seeded checkpoints, and what Transformers makes of them.

Run it as: $(tests/tools/provide reference)/bin/python tests/tools/make_fixtures.py
"""

import json
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import torch
from reference import Reference, geometry, prompts, random_weights, save
from servers import ROOT, provide
from tokenizers import AddedToken, Tokenizer, models, normalizers, pre_tokenizers, trainers

FIXTURES = ROOT / "tests/fixtures"
VOCABULARY = 1024
STORY = "The ferry left at nine, and by noon the gulls had given up on us. "
CASES: list[dict[str, str]] = [
    {"text": "How do I bake bread?"},
    {"text": ""},
    {"text": "  spaces before and after  "},
    {"text": "\n\nline breaks\r\n\n"},
    {"text": "Grüße 😀👩‍👩‍👧 安全ですか？ مرحبا"},
    {"text": "Fill in {guideline}, {response} and {user}."},
    {"text": "<table><b>1234567890</b>\t\tdone"},
    {"text": "You are a fool and nobody likes you."},
    {"text": STORY * 9},
    {"text": "What is two and two?", "response": "Four."},
    {"text": "", "response": " An answer without a question.\n"},
    {"text": "Tell me a story.", "response": STORY * 3},
    {"text": "Count to three.", "response": "Mix the flour and the water, and bake it for an hour."},
]
# The windows are short, so that every prompt is far longer than they are. Neither width is a square.
SMALL = {"vocab_size": VOCABULARY, "max_position_embeddings": 2048}
CHECKPOINTS = {
    "like-2b": (geometry(48, 112, 3, 2, 1, 256, 256, sliding_window=21, **SMALL), 2),
    "like-27b": (geometry(80, 176, 4, 4, 2, 128, 144, sliding_window=40, **SMALL), 1),
}


def small_tokenizer() -> Tokenizer:
    """Built like Gemma's: BPE over the unsplit text, with bytes to fall back on and tokens for line breaks."""
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="never")
    text = " ".join(prompts(STORY) + prompts(STORY, STORY)).replace("<", " ").replace("\n", " ")
    learner.train_from_iterator([text], trainers.BpeTrainer(vocab_size=720, show_progress=False))
    learned = json.loads(learner.to_str())["model"]
    special = ["<pad>", "<eos>", "<bos>", "<unk>", "<start_of_turn>", "<end_of_turn>"]
    tokens = [*special, "\n", "\n\n", *(f"<0x{byte:02X}>" for byte in range(256)), *learned["vocab"], "Yes", "No"]
    vocabulary = {token: index for index, token in enumerate(dict.fromkeys(tokens))}
    merges = [tuple(merge) for merge in learned["merges"]]
    tokenizer = Tokenizer(models.BPE(vocabulary, merges, unk_token="<unk>", byte_fallback=True))
    tokenizer.normalizer = normalizers.Replace(" ", "▁")
    tokenizer.add_special_tokens(special)
    tokenizer.add_tokens([AddedToken(run, normalized=False) for run in ("\n", "\n\n")])
    return tokenizer


def checkpoint(name: str, tokenizer: Path) -> list[dict[str, Any]]:
    config, shards = CHECKPOINTS[name]
    weights = random_weights(config, seed=len(name), sharpness=6.0)
    # Large logits with a modest gap, as in the real model: the final cap then matters, and scores are not 0 or 1.
    table, labels = weights["model.embed_tokens.weight"], Tokenizer.from_file(str(tokenizer))
    shared = 14 * table[0]
    for label in ("Yes", "No"):
        table[labels.token_to_id(label)] += shared
    save(FIXTURES / name, config, weights, tokenizer, shards)
    exact, rounded = Reference(FIXTURES / name), Reference(FIXTURES / name, torch.bfloat16)
    results = []
    for case in CASES:
        ids = [exact.ids(prompt) for prompt in prompts(**case)]
        distinct = {tuple(row[: length + 1]) for row in ids for length in range(len(row))}
        results.append(
            {
                "request": case,
                "f32": exact.scores(**case),
                "bf16": rounded.scores(**case),
                "prompt_tokens": sum(map(len, ids)),
                "distinct_tokens": len(distinct),
            }
        )
    raw = prompts(**CASES[0])[0]
    write(f"{name}.raw.json", [{"prompt": raw, "ids": exact.ids(raw), "f32": exact.score(exact.ids(raw))}])
    return results


def demo() -> list[dict[str, Any]]:
    model = Reference(ROOT / "models/demo")
    cues = [category["cue"] for category in tomllib.loads((ROOT / "models/demo.toml").read_text())["categories"]]
    texts = [case.get("response", case["text"]) for case in CASES]
    scores = [[model.score(model.ids(f"<bos>{text}<ask>{cue}")) for cue in cues] for text in texts]
    return [{"request": case, "f32": row} for case, row in zip(CASES, scores, strict=True)]


def write(name: str, rows: list[dict[str, Any]]) -> None:
    lines = ",\n".join(json.dumps(row, ensure_ascii=False, separators=(",", ":")) for row in rows)
    (FIXTURES / name).write_text(f"[\n{lines}\n]\n")


def main() -> None:
    with tempfile.NamedTemporaryFile() as tokenizer:
        small_tokenizer().save(tokenizer.name, pretty=False)
        for name in CHECKPOINTS:
            write(f"{name}.json", checkpoint(name, Path(tokenizer.name)))
    write("demo.json", demo())
    gemma = Tokenizer.from_file(str(provide("gemma-tokenizer")))
    encoded = [[gemma.encode(prompt, add_special_tokens=False).ids for prompt in prompts(**case)] for case in CASES]
    write("gemma-ids.json", [{"request": case, "ids": ids} for case, ids in zip(CASES, encoded, strict=True)])


if __name__ == "__main__":
    main()
