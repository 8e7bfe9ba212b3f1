"""Writes a small seeded Gemma 3 that can also read images, and what Transformers makes of ShieldGemma's prompts on it.

Run it as: $(tests/tools/provide reference)/bin/python tests/tools/make_gemma3_fixtures.py
"""

from typing import Any

import torch
import transformers
from make_fixtures import CASES, FIXTURES, VOCABULARY, write
from make_guard_fixtures import causal, save
from reference import prompts
from tokenizers import Tokenizer

TEXT = {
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
VISION = {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
    "image_size": 4,
    "patch_size": 2,
}


def seeded() -> Any:
    """Activations stay near 1, attention is sharp, and no norm is neutral. Gemma adds 1 to a norm's weights."""
    config = transformers.AutoConfig.for_model(
        "gemma3", text_config=TEXT, vision_config=VISION, mm_tokens_per_image=4, image_token_index=VOCABULARY - 1
    )
    model = transformers.AutoModelForCausalLM.from_config(config)
    generator = torch.Generator().manual_seed(3)
    for name, weight in model.named_parameters():
        if weight.dim() > 1:
            weight.data.normal_(std=weight[0].numel() ** -0.5, generator=generator)
        else:
            weight.data.normal_(mean=2.0 * ("q_norm" in name), std=0.3, generator=generator)
    return model


@torch.inference_mode()
def scores(model: Any, tokenizer: Tokenizer, case: dict[str, str]) -> list[float]:
    """The head is in FP32 whatever the model's type, as the server's is."""
    head = model.lm_head.weight[[tokenizer.token_to_id(label) for label in ("Yes", "No")]].float()
    found = []
    for prompt in prompts(**case):
        ids = torch.tensor([tokenizer.encode(prompt, add_special_tokens=False).ids])
        yes, no = head @ model.model(ids, use_cache=False).last_hidden_state[0, -1].float()
        found.append(float(torch.sigmoid(yes - no)))
    return found


def main() -> None:
    tokenizer = Tokenizer.from_file(str(FIXTURES / "like-2b/tokenizer.json"))
    folder = save("gemma3", seeded().bfloat16(), tokenizer)
    exact, rounded = causal(folder), causal(folder, torch.bfloat16)

    rows = [
        {"request": case, "f32": scores(exact, tokenizer, case), "bf16": scores(rounded, tokenizer, case)}
        for case in CASES
    ]
    write("gemma3.json", rows)


if __name__ == "__main__":
    main()
