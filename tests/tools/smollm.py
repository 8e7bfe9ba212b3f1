"""Prints Transformers' scores from SmolLM2-135M, a trained Llama, for the JSON list of prompts on standard input.

Each argument is a precision of the model, `f32` or `bf16`. `bf16+fp8` and the like also simulate eight-bit matmuls.
With `think N` instead, it prints the greedy thought of up to N tokens after each prompt, and the score after that.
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


def scores(prompts: list[str], precision: str) -> list[float]:
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    base, _, eight_bits = precision.partition("+")
    dtype = {"f32": torch.float32, "bf16": torch.bfloat16}[base]
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=dtype, attn_implementation="eager")
    if eight_bits:
        simulate(model, eight_bits)

    head = model.lm_head.weight[tokenizer.convert_tokens_to_ids(["Yes", "No"])].float()
    with torch.inference_mode():
        ids = [torch.tensor([tokenizer.encode(prompt, add_special_tokens=False)]) for prompt in prompts]
        return [float((head @ model.model(one).last_hidden_state[0, -1].float()).softmax(0)[0]) for one in ids]


def thoughts(prompts: list[str], budget: int) -> list[dict[str, Any]]:
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32, attn_implementation="eager")
    judge = Judge(model, AutoTokenizer.from_pretrained(MODEL).backend_tokenizer)

    closing = "<|im_end|>\n<|im_start|>user\nYes or No?<|im_end|>\n<|im_start|>assistant\n"
    return [judge.think(Question(prompt, [""], ("Yes", "No"), "", closing), budget) for prompt in prompts]


if __name__ == "__main__":
    wanted = json.load(sys.stdin)
    if sys.argv[1] == "think":
        print(json.dumps(thoughts(wanted, int(sys.argv[2]))))
    else:
        print(json.dumps({dtype: scores(wanted, dtype) for dtype in sys.argv[1:]}))
