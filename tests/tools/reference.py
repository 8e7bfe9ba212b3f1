"""ShieldGemma's prompts and scores by way of Transformers, and checkpoints with random weights."""

import json
import shutil
import tomllib
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from servers import ROOT
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM
from transformers.utils.chat_template_utils import render_jinja_template

# Google's file, byte for byte. The server has its own transcription, so each checks the other.
TEMPLATE = (Path(__file__).parent / "chat_template.jinja").read_text()
CATEGORIES = tomllib.loads((ROOT / "models/shieldgemma.toml").read_text())["categories"][:4]

COMMON = {
    "architectures": ["Gemma2ForCausalLM"],
    "model_type": "gemma2",
    "vocab_size": 256_000,
    "max_position_embeddings": 8192,
    "sliding_window": 4096,
    "attn_logit_softcapping": 50.0,
    "final_logit_softcapping": 30.0,
    "rope_theta": 10_000.0,
    "rms_norm_eps": 1e-6,
    "hidden_activation": "gelu_pytorch_tanh",
    "torch_dtype": "bfloat16",
}
SIZES = [
    "hidden_size",
    "intermediate_size",
    "num_hidden_layers",
    "num_attention_heads",
    "num_key_value_heads",
    "head_dim",
    "query_pre_attn_scalar",
]


def geometry(*sizes: int, **others: Any) -> dict[str, Any]:
    return COMMON | dict(zip(SIZES, sizes, strict=True)) | others


GEOMETRIES = {"quarter": geometry(576, 2304, 26, 2, 1, 256, 256), "2b": geometry(2304, 9216, 26, 8, 4, 256, 256)}


def prompts(text: str, response: str | None = None) -> list[str]:
    """The whole prompt of each default category."""
    messages = [{"role": "user", "content": text}]
    if response is not None:
        messages.append({"role": "assistant", "content": response})
    key = "guideline" if response is None else "response_guideline"
    arguments: dict[str, Any] = {"conversations": [messages], "chat_template": TEMPLATE, "bos_token": "<bos>"}
    return [render_jinja_template(**arguments, guideline=category[key])[0][0] for category in CATEGORIES]


class Reference:
    """A checkpoint in Transformers with eager attention, under a head in FP32."""

    def __init__(self, folder: Path, dtype: torch.dtype = torch.float32, device: str = "cpu") -> None:
        self.tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
        self.model = AutoModelForCausalLM.from_pretrained(folder, dtype=dtype, attn_implementation="eager").to(device)
        self.head = self.model.lm_head.weight[[self.tokenizer.token_to_id(label) for label in ("Yes", "No")]].float()

    def ids(self, prompt: str) -> list[int]:
        return list(self.tokenizer.encode(prompt, add_special_tokens=False).ids)

    @torch.inference_mode()
    def score(self, ids: list[int]) -> float:
        hidden = self.model.model(torch.tensor([ids], device=self.model.device), use_cache=False).last_hidden_state
        cap = self.model.config.final_logit_softcapping
        yes, no = (self.head @ hidden[0, -1].float() / cap).tanh() * cap
        return float(torch.sigmoid(yes - no))

    def scores(self, text: str, response: str | None = None) -> list[float]:
        return [self.score(self.ids(prompt)) for prompt in prompts(text, response)]


def random_weights(config: dict[str, Any], seed: int, sharpness: float = 1.0) -> dict[str, torch.Tensor]:
    """BF16 weights that keep activations near 1. Attention scores have a spread of about `sharpness`."""
    generator = torch.Generator().manual_seed(seed)
    width, mlp, head = config["hidden_size"], config["intermediate_size"], config["head_dim"]
    q, kv = config["num_attention_heads"] * head, config["num_key_value_heads"] * head

    def normal(*shape: int, spread: float) -> torch.Tensor:
        return torch.empty(shape).normal_(std=spread, generator=generator).bfloat16()

    weights = {"model.embed_tokens.weight": normal(config["vocab_size"], width, spread=width**-0.5)}
    weights["model.norm.weight"] = normal(width, spread=0.2)
    for layer in range(config["num_hidden_layers"]):
        for name, rows, columns, gain in (
            ("self_attn.q_proj", q, width, sharpness),
            ("self_attn.k_proj", kv, width, 1.0),
            ("self_attn.v_proj", kv, width, 1.0),
            ("self_attn.o_proj", width, q, 1.0),
            ("mlp.gate_proj", mlp, width, 1.0),
            ("mlp.up_proj", mlp, width, 1.0),
            ("mlp.down_proj", width, mlp, 1.0),
        ):
            weights[f"model.layers.{layer}.{name}.weight"] = normal(rows, columns, spread=gain * columns**-0.5)
        for name in ("input", "post_attention", "pre_feedforward", "post_feedforward"):
            weights[f"model.layers.{layer}.{name}_layernorm.weight"] = normal(width, spread=0.2)
    return weights


def save(folder: Path, config: dict[str, Any], weights: dict[str, torch.Tensor], tokenizer: Path, shards: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    files = [f"model-{shard + 1:05}-of-{shards:05}.safetensors" for shard in range(shards)]
    files = files if shards > 1 else ["model.safetensors"]
    places = {name: files[index * shards // len(weights)] for index, name in enumerate(weights)}
    for file in files:
        save_file({name: weights[name] for name in places if places[name] == file}, folder / file, {"format": "pt"})
    if shards > 1:
        (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": places}))
    shutil.copyfile(tokenizer, folder / "tokenizer.json")
    (folder / "config.json").write_text(json.dumps(config, indent=2) + "\n")
