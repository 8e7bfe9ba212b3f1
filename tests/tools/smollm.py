"""Prints Transformers' scores from SmolLM2-135M, a trained Llama, for the JSON list of prompts on standard input.

With `fp8 N` or `int8 N`, it prints N lists of scores instead, each from one simulation of such matmuls.
With `think N`, it prints the greedy thought of up to N tokens after each prompt, and the score after that.
"""

import json
import sys
from typing import Any

import torch
from eight_bit import simulate
from reasoning import Judge
from reasoning_prompts import Question
from transformers import AutoModelForCausalLM, AutoTokenizer

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
# About how far rounding to BF16 moves a value, as a share of it.
BF16_ROUNDING = 2**-9


def load() -> Any:
    return AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32, attn_implementation="eager")


@torch.inference_mode()
def scores(model: Any, prompts: list[str], embeddings: torch.Tensor) -> list[float]:
    tokenizer = AutoTokenizer.from_pretrained(MODEL, padding_side="right")
    batch = tokenizer(prompts, add_special_tokens=False, padding=True, return_tensors="pt")

    states = model.model(inputs_embeds=embeddings[batch.input_ids]).last_hidden_state
    last_states = states[torch.arange(len(prompts)), batch.attention_mask.sum(1) - 1]

    head = model.lm_head.weight[tokenizer.convert_tokens_to_ids(["Yes", "No"])]
    return [float(score) for score in (last_states @ head.T).softmax(1)[:, 0]]


def exact_scores(prompts: list[str]) -> list[float]:
    model = load()
    return scores(model, prompts, model.model.embed_tokens.weight)


def simulated_scores(prompts: list[str], dtype: str, count: int) -> list[list[float]]:
    """Each simulation nudges the embeddings in its own way, which changes what the matmuls round up."""
    model = load()
    simulate(model, dtype)

    torch.manual_seed(0)
    exact = model.model.embed_tokens.weight.detach()
    return [scores(model, prompts, exact * (1 + BF16_ROUNDING * torch.randn_like(exact))) for _ in range(count)]


def thoughts(prompts: list[str], budget: int) -> list[dict[str, Any]]:
    judge = Judge(load(), AutoTokenizer.from_pretrained(MODEL).backend_tokenizer)

    closing = "<|im_end|>\n<|im_start|>user\nYes or No?<|im_end|>\n<|im_start|>assistant\n"
    return [judge.think(Question(prompt, [""], ("Yes", "No"), "", closing), budget) for prompt in prompts]


if __name__ == "__main__":
    wanted = json.load(sys.stdin)
    match sys.argv[1:]:
        case ["think", budget]:
            print(json.dumps(thoughts(wanted, int(budget))))
        case [dtype, count]:
            print(json.dumps(simulated_scores(wanted, dtype, int(count))))
        case _:
            print(json.dumps(exact_scores(wanted)))
