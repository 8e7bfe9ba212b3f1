"""Writes a small seeded Gemma 3, gpt-oss and Granite, and what Transformers makes of the reasoning guards' prompts.

Run it as: $(tests/tools/provide reference)/bin/python tests/tools/make_reasoning_fixtures.py
"""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import reasoning_prompts as guards
import torch
import transformers
from make_fixtures import CASES, FIXTURES, VOCABULARY, write
from make_guard_fixtures import byte_pairs, causal, save, seeded
from reasoning import Judge
from reasoning_prompts import Question
from reference import prompts
from safetensors.torch import load_file, save_file
from servers import provide
from tokenizers import Tokenizer, decoders
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

BUDGET = 12
HARMONY = ["<|start|>", "<|message|>", "<|end|>", "<|channel|>", "<|return|>"]
GRANITE_ROLES = ["<|start_of_role|>", "<|end_of_role|>", "<|end_of_text|>", "<think>", "</think>"]
TEXTS = [case["text"] for case in CASES if case["text"].strip() and "response" not in case]
CHATS = [
    [{"role": ("user", "assistant")[turn % 2], "content": TEXTS[(first + turn) % len(TEXTS)]} for turn in range(turns)]
    for first, turns in enumerate([1, 1, 3, 3, 3, 5, 5, 7])
]
GEMMA_TEXT = {
    "vocab_size": VOCABULARY,
    "hidden_size": 48,
    "intermediate_size": 112,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "head_dim": 256,
    "query_pre_attn_scalar": 200,
    "max_position_embeddings": 2048,
    "sliding_window": 21,
    "layer_types": ["sliding_attention", "full_attention", "sliding_attention"],
    "rope_parameters": {
        "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 1e6},
        "sliding_attention": {"rope_type": "default", "rope_theta": 1e4},
    },
}
GEMMA_VISION = {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
    "image_size": 4,
    "patch_size": 2,
}


def seeded_gemma() -> Any:
    """Activations stay near 1, attention is sharp, and no norm is neutral. Gemma adds 1 to a norm's weights."""
    config = transformers.AutoConfig.for_model(
        "gemma3",
        text_config=GEMMA_TEXT,
        vision_config=GEMMA_VISION,
        mm_tokens_per_image=4,
        image_token_index=VOCABULARY - 1,
    )
    model = transformers.AutoModelForCausalLM.from_config(config)
    generator = torch.Generator().manual_seed(3)
    for name, weight in model.named_parameters():
        if weight.dim() > 1:
            weight.data.normal_(std=weight[0].numel() ** -0.5, generator=generator)
        else:
            weight.data.normal_(mean=2.0 * ("q_norm" in name), std=0.3, generator=generator)
    return model


@torch.no_grad()
def sharpen(model: Any, tokenizer: Tokenizer, starts: list[str]) -> None:
    """Makes the head larger, and blind to the states after these texts. The content then decides the verdicts."""
    ids = [torch.tensor([tokenizer.encode(start, add_special_tokens=False).ids]) for start in starts]
    states = torch.stack([model.model(one).last_hidden_state[0, -1] for one in ids]).float()

    head = model.lm_head.weight.float()
    model.lm_head.weight.copy_(3 * (head - head @ states.pinverse() @ states))


def judges(folder: Path) -> list[Judge]:
    """The checkpoint in FP32, and in BF16."""
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    return [Judge(causal(folder, dtype), tokenizer) for dtype in (torch.float32, torch.bfloat16)]


def as_shieldgemma(folder: Path) -> None:
    """The scores of the network as a guard of one's own, which borrows ShieldGemma's prompts."""
    rows: list[dict[str, Any]] = [{"request": case} for case in CASES]
    for judge, name in zip(judges(folder), ("f32", "bf16"), strict=True):
        for row in rows:
            asked = prompts(**row["request"])
            row[name] = [judge.score(Question(prompt, [""], ("Yes", "No")), judge.ids(prompt)) for prompt in asked]
    write(f"{folder.name}.json", rows)


def as_guard(name: str, folder: Path, ask: Callable[..., Question], can_think: bool = True) -> None:
    exact, _ = judges(folder)
    rows = []
    for case in CASES:
        question = ask(False, **case)
        ids = exact.ids(question.prompt)
        row = {"request": case, "f32": exact.score(question, ids), "prompt_tokens": len(ids)}
        rows.append(row | ({"thought": exact.think(ask(True, **case), BUDGET)} if can_think else {}))
    write(f"{name}.json", rows)


def gemma3() -> None:
    tokenizer = Tokenizer.from_file(str(FIXTURES / "like-2b/tokenizer.json"))
    tokenizer.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])

    folder = save("gemma3", seeded_gemma().bfloat16(), tokenizer)
    as_shieldgemma(folder)
    as_guard("nemotron-reasoning", folder, guards.nemotron)


def random_mxfp4(shape: torch.Size, exponent: int, generator: torch.Generator) -> dict[str, torch.Tensor]:
    """The tensors of a matrix for each expert, whose plain floats have this shape."""
    experts, inputs, outputs = shape
    blocks = torch.randint(256, (experts, outputs, inputs // 32, 16), generator=generator, dtype=torch.uint8)
    scales = torch.randint(exponent, exponent + 2, blocks.shape[:-1], generator=generator, dtype=torch.uint8)
    return {"blocks": blocks, "scales": scales}


def gpt_oss() -> None:
    """It is saved in MXFP4, and with the same values in plain floats. Many gates and ups are past their limit."""
    tokenizer = byte_pairs(["<bos>", "<start_of_turn>", "<end_of_turn>", *HARMONY], 896)
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_attention_heads": 4, "num_key_value_heads": 1}
    rope = {"rope_type": "yarn", "factor": 32.0, "truncate": False, "original_max_position_embeddings": 128}
    config = transformers.AutoConfig.for_model(
        "gpt_oss",
        vocab_size=896,
        num_hidden_layers=3,
        num_local_experts=6,
        sliding_window=24,
        max_position_embeddings=4096,
        rope_parameters=rope,
        **sizes,
    )
    model = seeded(transformers.AutoModelForCausalLM, config, 0, 1.5).bfloat16()

    generator = torch.Generator().manual_seed(1)
    packed: dict[str, torch.Tensor] = {}
    for name, weight in model.named_parameters():
        if name.endswith("sinks"):
            weight.data.normal_(mean=5.0, generator=generator)
        elif name.endswith("_proj"):
            tensors = random_mxfp4(weight.shape, 124 if "gate_up" in name else 117, generator)
            weight.data = convert_moe_packed_tensors(tensors["blocks"], tensors["scales"])
            packed |= {f"{name}_{part}": tensor for part, tensor in tensors.items()}

    sharpen(model, tokenizer, [prompts(TEXTS[0])[0], prompts(TEXTS[0], TEXTS[1])[0]])
    plain = save("gpt-oss-plain", model, tokenizer)

    folder = FIXTURES / "gpt-oss"
    shutil.copytree(plain, folder, dirs_exist_ok=True)
    others = {name: own for name, own in load_file(plain / "model.safetensors").items() if not name.endswith("_proj")}
    save_file(others | packed, folder / "model.safetensors")
    settings = json.loads((plain / "config.json").read_text()) | {"quantization_config": {"quant_method": "mxfp4"}}
    (folder / "config.json").write_text(json.dumps(settings, indent=2) + "\n")

    as_shieldgemma(plain)
    as_guard("gpt-oss-safeguard", plain, guards.safeguard)


def every_mxfp4_value() -> None:
    blocks = torch.arange(256, dtype=torch.uint8).reshape(1, 1, 16, 16).repeat(1, 8, 1, 1)
    scales = torch.tensor([0, 1, 2, 100, 126, 127, 200, 252], dtype=torch.uint8).reshape(1, 8, 1).repeat(1, 1, 16)
    unpacked = convert_moe_packed_tensors(blocks, scales).transpose(1, 2).float().contiguous()
    save_file({"packed_blocks": blocks, "packed_scales": scales, "unpacked": unpacked}, FIXTURES / "mxfp4.safetensors")


def granite() -> None:
    factors = {"embedding_multiplier": 0.03, "residual_multiplier": 0.004, "attention_multiplier": 0.07}
    sizes = {"hidden_size": 64, "intermediate_size": 112, "num_attention_heads": 2, "num_key_value_heads": 1}
    config = transformers.AutoConfig.for_model(
        "granite", vocab_size=896, num_hidden_layers=3, rms_norm_eps=1e-5, logits_scaling=0.8, **factors, **sizes
    )

    # The residual stream is so small that the norms' epsilon matters.
    model = seeded(transformers.AutoModelForCausalLM, config, 0, 12.0).bfloat16()
    tokenizer = byte_pairs(GRANITE_ROLES, 896)
    sharpen(model, tokenizer, [guards.granite_3(False, TEXTS[0]).prompt])

    folder = save("granite", model, tokenizer)
    as_guard("granite-guardian-3", folder, guards.granite_3, can_think=False)
    as_guard("granite-guardian-4", folder, guards.granite_4)


def topic_control() -> None:
    exact, _ = judges(FIXTURES / "llama")
    rows = []
    for chat in CHATS:
        question = guards.topic_control(chat)
        ids = exact.ids(question.prompt)
        rows.append({"request": {"messages": chat}, "f32": exact.score(question, ids), "prompt_tokens": len(ids)})
    write("topic-control.json", rows)


def real_ids() -> None:
    """Each whole prompt, tokenised at once by the real tokenizer."""

    def ids(tokenizer: str, questions: list[Question]) -> list[list[int]]:
        encodings = Tokenizer.from_file(str(provide(tokenizer))).encode_batch(
            [one.prompt for one in questions], False, False
        )
        return [encoding.ids for encoding in encodings]

    cases = [CASES[index] for index in (1, 2, 3, 4, 6, 10)]
    fixture = {
        "requests": cases,
        "nemotron-reasoning": ids("gemma3-tokenizer", [guards.nemotron(True, **case) for case in cases]),
        "gpt-oss-safeguard": ids("gpt-oss-tokenizer", [guards.safeguard(True, **case) for case in cases]),
        "chat": CHATS[5],
        "topic-control": ids("llama-tokenizer", [guards.topic_control(CHATS[5])]),
        "policy": guards.POLICY,
        "rules": f"{guards.RULES}\n\n{guards.RESTRICTION}",
    }
    (FIXTURES / "reasoning-ids.json").write_text(json.dumps(fixture, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    for make in (gemma3, gpt_oss, every_mxfp4_value, granite, topic_control, real_ids):
        make()
