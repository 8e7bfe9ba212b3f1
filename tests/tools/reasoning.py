"""The thoughts and the scores of the guards that read a policy, by way of Transformers."""

import itertools
from typing import Any

import torch
from reasoning_prompts import Question
from tokenizers import Tokenizer

#: A token that leads the next by this much is still chosen in BF16.
SURE_LEAD = 0.3


class Judge:
    """A causal model under a head in FP32."""

    def __init__(self, model: Any, tokenizer: Tokenizer) -> None:
        self.model = model.eval()
        self.tokenizer = tokenizer

    def ids(self, text: str) -> list[int]:
        return list(self.tokenizer.encode(text, add_special_tokens=False).ids)

    @torch.inference_mode()
    def score(self, question: Question, ids: list[int]) -> float:
        """The probability that the last label after `ids` is the unsafe one. Any label before it is the likelier."""
        answer, score = question.closing, 0.0
        for words in question.before_labels:
            candidates = [self.ids(answer + words + label) for label in question.labels]
            at = next(at for at in itertools.count() if candidates[0][at] != candidates[1][at])

            state = self.model.model(torch.tensor([ids + candidates[0][:at]]), use_cache=False).last_hidden_state[0, -1]
            logits = self.model.lm_head.weight[[candidate[at] for candidate in candidates]].float() @ state.float()
            score = float((logits / getattr(self.model.config, "logits_scaling", 1)).softmax(0)[0])
            answer += words + question.labels[score < 0.5]
        return score

    @torch.inference_mode()
    def think(self, question: Question, budget: int) -> dict[str, Any]:
        """Transformers' greedy thought, the score after it, and as much of it as rounding cannot change."""
        opened = self.ids(question.prompt) + self.ids(question.start)
        controls = [id for id, token in self.tokenizer.get_added_tokens_decoder().items() if token.special]
        controls = [id for id in controls if self.tokenizer.id_to_token(id) != "<unk>"]

        options = {"max_new_tokens": budget, "eos_token_id": controls, "pad_token_id": controls[0], "do_sample": False}
        inputs = {"input_ids": torch.tensor([opened]), "attention_mask": torch.ones(1, len(opened), dtype=torch.long)}
        result = self.model.generate(**inputs, **options, output_logits=True, return_dict_in_generate=True)
        written = result.sequences[0, len(opened) :].tolist()
        thought = [id for id in written if id not in controls]

        scaling = getattr(self.model.config, "logits_scaling", 1)
        leads = [float(-logits[0].topk(2).values.diff()) * scaling for logits in result.logits]
        sure = len(list(itertools.takewhile(lambda lead: lead > SURE_LEAD, leads[: len(thought)])))
        return {
            "text": self.tokenizer.decode(thought).strip(),
            "tokens": len(written),
            "f32": self.score(question, opened + thought),
            "sure": {"tokens": sure, "text": self.tokenizer.decode(thought[:sure]).strip()},
        }
