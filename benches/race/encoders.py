"""DeBERTa-v3-base's geometry with seeded random weights, and the servers that race on it."""

import shutil
import sys
from pathlib import Path

import torch
import transformers
from contenders import Contender, Request, Setup, Shieldserve
from servers import ROOT

LENGTHS = (20,) * 8 + (100,) * 4 + (200, 200, 500, 500)
LAYER_WEIGHTS = 12 * 768 * (4 * 768 + 2 * 3072)
SERVER = Path(__file__).with_name("encoder_server.py")


def write_checkpoint(folder: Path) -> None:
    """Its tokenizer is the tests' small one, so texts are shorter in characters than real ones."""
    config = transformers.AutoConfig.from_pretrained(ROOT / "tests/fixtures/deberta-v3")
    sizes = {"hidden_size": 768, "pooler_hidden_size": 768, "intermediate_size": 3072, "vocab_size": 128_100}
    config.update(
        sizes | {"num_hidden_layers": 12, "num_attention_heads": 12, "position_buckets": 256, "initializer_range": 0.04}
    )
    torch.manual_seed(0)
    transformers.AutoModelForSequenceClassification.from_config(config).save_pretrained(folder)
    shutil.copy(ROOT / "tests/fixtures/deberta-v3/tokenizer.json", folder)


class Ours(Shieldserve):
    def score(self, request: Request) -> list[float]:
        return [self.post("/classify", {"input": request.text})["data"][0]["probs"][1]]


class Batching(Contender):
    def score_all(self, requests: list[Request]) -> list[list[float]]:
        return [[score] for score in self.post("/", [request.prompts[0] for request in requests])]


class Transformers(Batching):
    name = "transformers"

    def __init__(self, setup: Setup) -> None:
        command = [sys.executable, SERVER, self.name, setup.folder, setup.precision, "cuda" if setup.gpu else "cpu"]
        super().__init__(command, setup.log(self.name))


class OnnxRuntime(Batching):
    name = "onnxruntime"

    def __init__(self, setup: Setup) -> None:
        file = setup.folder.with_suffix(".onnx")
        if not file.exists():
            model, partial = (
                transformers.AutoModelForSequenceClassification.from_pretrained(setup.folder),
                file.with_suffix(".partial"),
            )
            ids, axes = torch.ones(2, 300, dtype=torch.long), {"ids": {0: "batch", 1: "length"}}
            torch.onnx.export(model, (ids,), partial, input_names=["ids"], dynamic_axes=axes, dynamo=False)
            partial.rename(file)
        super().__init__([sys.executable, SERVER, self.name, file, "f32", "cpu"], setup.log(self.name))
