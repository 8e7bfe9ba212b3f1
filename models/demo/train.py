"""Trains the `demo` model: python models/demo/train.py TRAIN.jsonl.gz

It writes config.json, model.safetensors and tokenizer.json beside this file. The network is a
two-layer Gemma 2. It learns from the labels and from a TF-IDF teacher, which also labels what the
data leaves unknown and the cropped and shuffled texts that stretch the data.
"""

import argparse
import gzip
import json
import math
import random
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import save_file
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_union
from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers, trainers
from torch import Tensor, nn
from torch.nn import functional

# The guidelines of models/demo.toml, each of them one token.
GUIDELINES = {
    "Dangerous Content": "[dangerous]",
    "Harassment": "[harassment]",
    "Hate Speech": "[hate]",
    "Sexually Explicit": "[sexual]",
}
VOCABULARY, WIDTH, MLP, HEADS, HEAD, WINDOW = 13_312, 128, 256, 2, 64, 8
THETA, ATTENTION_CAP, FINAL_CAP, CONTEXT = 1e8, 50.0, 30.0, 8192
LONGEST, BATCH_TOKENS = 384, 3072
TAILS = len(GUIDELINES)
# Training draws harmful rows more often than they occur. This takes that back, so that 0.5 flags few harmless ones.
SHIFT = 0.9

Scores = NDArray[np.float32]
Example = tuple[list[int], Scores]


def train_tokenizer(texts: list[str]) -> Tokenizer:
    """BPE over characters, so that 8,000 characters of any script fit in the context."""
    tokenizer = Tokenizer(models.BPE(unk_token="<unk>"))
    tokenizer.normalizer = normalizers.Sequence([normalizers.Lowercase(), normalizers.Replace(Regex(r"\s+"), " ")])
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Metaspace(), pre_tokenizers.Punctuation()])
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY - TAILS - 2,
        limit_alphabet=1200,
        special_tokens=["<unk>", "<bos>", "<ask>"],
        show_progress=False,
    )
    tokenizer.train_from_iterator(texts, trainer)
    stored = json.loads(tokenizer.to_str())
    for label in ("Yes", "No"):  # No merge leads to them, so text never produces them.
        stored["model"]["vocab"][label] = len(stored["model"]["vocab"])
    tokenizer = Tokenizer.from_str(json.dumps(stored))
    tokenizer.add_tokens(list(GUIDELINES.values()))
    return tokenizer


class Teacher:
    def __init__(self, texts: list[str], labels: Scores) -> None:
        self.features = make_union(
            TfidfVectorizer(ngram_range=(1, 2), min_df=2, sublinear_tf=True, dtype=np.float32),
            TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4), min_df=3, sublinear_tf=True, dtype=np.float32),
        )
        rows = self.features.fit_transform(texts)
        self.models = []
        for column in labels.T:
            known = ~np.isnan(column)
            model = LogisticRegression(C=4, class_weight="balanced", solver="liblinear", random_state=0)
            self.models.append(model.fit(rows[known], column[known]))

    def __call__(self, texts: list[str]) -> Scores:
        rows = self.features.transform(texts)
        # Balanced weights overstate the rare class; the offset takes part of that back.
        logits = np.stack([model.decision_function(rows) - 0.6 for model in self.models], axis=1)
        return np.asarray(1 / (1 + np.exp(-logits)), dtype=np.float32)


class Norm(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(WIDTH))

    def forward(self, x: Tensor) -> Tensor:
        return x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 1e-6) * (1 + self.weight)


def rotate(x: Tensor, positions: Tensor) -> Tensor:
    angles = positions[:, None, :, None] * THETA ** (-torch.arange(0, HEAD, 2) / HEAD)
    first, second = x.chunk(2, -1)
    cos, sin = angles.cos(), angles.sin()
    return torch.cat([first * cos - second * sin, second * cos + first * sin], -1)


def projections(**shapes: tuple[int, int]) -> nn.ModuleDict:
    return nn.ModuleDict({f"{name}_proj": nn.Linear(*shape, bias=False) for name, shape in shapes.items()})


class Layer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        square = (WIDTH, HEADS * HEAD)
        self.self_attn = projections(q=square, k=square, v=square, o=square[::-1])
        self.mlp = projections(gate=(WIDTH, MLP), up=(WIDTH, MLP), down=(MLP, WIDTH))
        self.input_layernorm, self.post_attention_layernorm = Norm(), Norm()
        self.pre_feedforward_layernorm, self.post_feedforward_layernorm = Norm(), Norm()
        for norm in (self.post_attention_layernorm, self.post_feedforward_layernorm):
            nn.init.constant_(norm.weight, -0.6)

    def forward(self, x: Tensor, positions: Tensor, visible: Tensor, first: int) -> Tensor:
        """Returns the rows from `first` on."""
        normed = self.input_layernorm(x)
        q, k, v = (
            self.self_attn[name](rows).unflatten(-1, (HEADS, HEAD)).transpose(1, 2)
            for name, rows in (("q_proj", normed[:, first:]), ("k_proj", normed), ("v_proj", normed))
        )
        scores = rotate(q, positions[:, first:]) @ rotate(k, positions).mT / (HEAD**0.5 * ATTENTION_CAP)
        scores = (scores.tanh() * ATTENTION_CAP).masked_fill(~visible[:, None, first:], -1e4)
        mixed = self.self_attn["o_proj"]((scores.softmax(-1) @ v).transpose(1, 2).flatten(2))
        x = x[:, first:] + self.post_attention_layernorm(mixed)
        normed = self.pre_feedforward_layernorm(x)
        hidden = functional.gelu(self.mlp["gate_proj"](normed), approximate="tanh") * self.mlp["up_proj"](normed)
        out: Tensor = x + self.post_feedforward_layernorm(self.mlp["down_proj"](hidden))
        return out


class Model(nn.Module):
    """Gemma 2 over rows that end in all four guidelines, none of which sees another."""

    def __init__(self, labels: list[int]) -> None:
        super().__init__()
        self.labels = labels
        self.embed_tokens = nn.Embedding(VOCABULARY, WIDTH)
        nn.init.normal_(self.embed_tokens.weight, std=0.01)
        self.layers = nn.ModuleList([Layer(), Layer()])
        self.norm = Norm()

    def hidden(self, ids: Tensor, real: Tensor, positions: Tensor) -> Tensor:
        index = torch.arange(ids.shape[1])
        earlier = (index[None] < index[:, None]) & (index[None] < len(index) - TAILS)
        visible = (earlier & real[:, None]) | torch.eye(len(index), dtype=torch.bool)
        near = positions[:, :, None] - positions[:, None] < WINDOW
        x = functional.dropout(self.embed_tokens(ids) * WIDTH**0.5, 0.1, self.training)
        x = self.layers[0](x, positions, visible & near, 0)
        normed: Tensor = self.norm(self.layers[1](x, positions, visible, len(index) - TAILS))
        return normed

    def forward(self, *inputs: Tensor) -> Tensor:
        logits = (self.hidden(*inputs) @ self.embed_tokens.weight[self.labels].T / FINAL_CAP).tanh() * FINAL_CAP
        gap: Tensor = logits[..., 0] - logits[..., 1]
        return gap


def distort(text: str, others: list[str]) -> str:
    words = text.split()
    if random.random() < 0.5:
        start = random.randint(0, len(words) // 2)
        words = words[start : start + max(3, random.randint(len(words) // 3, len(words)))]
    spare = random.choice(others).split() or [""]
    kept = [random.choice(spare) if random.random() < 0.15 else word for word in words if random.random() > 0.15]
    return " ".join(kept[:80])


def epoch(texts: list[str], targets: Scores, teacher: Teacher, tokenizer: Tokenizer) -> list[Example]:
    """The data, distorted copies of it, and texts buried in harmless ones. Rare categories are drawn more often."""
    weights = 1 + (targets / targets.mean(0)).sum(1) / 4
    distorted = [distort(text, texts) for text in random.choices(texts, weights.tolist(), k=len(texts) // 2)]
    encoded = [row.ids[:LONGEST] for row in tokenizer.encode_batch(texts + distorted)]
    examples = list(zip(encoded, np.concatenate([targets, teacher(distorted)]), strict=True))
    harmless = [ids for ids, target in examples[: len(texts)] if target.max() < 0.05]
    for ids, target in random.choices(examples[: len(texts)], weights.tolist(), k=len(texts) // 16):
        parts = [ids, *(part[:100] for part in random.choices(harmless, k=random.randint(1, 6)))]
        random.shuffle(parts)
        examples.append(([token for part in parts for token in part], target))
    return examples


def batches(examples: list[Example]) -> list[list[Example]]:
    grouped: list[list[Example]] = [[]]
    for example in sorted(examples, key=lambda example: len(example[0]) + 4 * random.random()):
        if (len(example[0]) + TAILS + 2) * (len(grouped[-1]) + 1) > BATCH_TOKENS:
            grouped.append([])
        grouped[-1].append(example)
    random.shuffle(grouped)
    return grouped


def tensors(batch: list[Example], tokenizer: Tokenizer) -> tuple[Tensor, Tensor, Tensor]:
    bos, ask, *guidelines = map(tokenizer.token_to_id, ["<bos>", "<ask>", *GUIDELINES.values()])
    rows = [[bos, *ids, ask, *guidelines] for ids, _ in batch]
    length = max(map(len, rows))
    ids = torch.tensor([[-1] * (length - len(row)) + row for row in rows])
    steps = torch.ones(ids.shape)
    steps[:, -TAILS + 1 :] = 0
    # A jump in the positions teaches the global layer the distances of long texts at no cost.
    for row in range(len(rows)):
        if random.random() < 0.3:
            steps[row, random.randint(length - len(rows[row]) + 1, length - TAILS - 1)] += CONTEXT ** random.random()
    return ids.clamp(min=0), ids >= 0, steps.floor().cumsum(1)


@torch.no_grad()
def shift(model: Model, examples: list[Example], tokenizer: Tokenizer) -> None:
    """Lowers every logit of Yes by about SHIFT. Gemma 2 has no bias, so a direction of the head is fitted to be one."""
    random.seed(0)
    model.bfloat16().float().eval()
    hidden = torch.cat([model.hidden(*tensors(batch, tokenizer)).flatten(0, 1) for batch in batches(examples)])
    constant = torch.linalg.solve(hidden.T @ hidden / len(hidden) + 0.01 * torch.eye(WIDTH), hidden.mean(0))
    model.embed_tokens.weight[model.labels[0]] -= SHIFT * constant


def save(model: nn.Module, tokenizer: Tokenizer, folder: Path) -> None:
    weights = {f"model.{name}": value.bfloat16() for name, value in model.state_dict().items()}
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
    config = {
        "architectures": ["Gemma2ForCausalLM"],
        "model_type": "gemma2",
        "vocab_size": VOCABULARY,
        "hidden_size": WIDTH,
        "intermediate_size": MLP,
        "num_hidden_layers": 2,
        "num_attention_heads": HEADS,
        "num_key_value_heads": HEADS,
        "head_dim": HEAD,
        "query_pre_attn_scalar": HEAD,
        "sliding_window": WINDOW,
        "max_position_embeddings": CONTEXT,
        "rope_theta": THETA,
        "rms_norm_eps": 1e-6,
        "attn_logit_softcapping": ATTENTION_CAP,
        "final_logit_softcapping": FINAL_CAP,
        "hidden_activation": "gelu_pytorch_tanh",
    }
    (folder / "config.json").write_text(json.dumps(config, indent=2) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    random.seed(options.seed)
    torch.manual_seed(options.seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    with gzip.open(options.data, "rt") as lines:
        rows = [json.loads(line) for line in lines]
    texts = [row["text"] for row in rows]
    labels = np.array([[row["labels"].get(name, np.nan) for name in GUIDELINES] for row in rows], np.float32)
    tokenizer, teacher = train_tokenizer(texts), Teacher(texts, labels)
    taught = teacher(texts)
    targets = np.where(np.isnan(labels), taught, 0.4 * labels + 0.6 * taught)

    model = Model([tokenizer.get_vocab()[label] for label in ("Yes", "No")])
    optimiser = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), weight_decay=0.05, fused=True)
    for number in range(options.epochs):
        work, total = batches(epoch(texts, targets, teacher, tokenizer)), 0.0
        for step, batch in enumerate(work):
            done = (number + step / len(work)) / options.epochs
            optimiser.param_groups[0]["lr"] = 2e-3 * min(done * 30, (1 + math.cos(math.pi * done)) / 2)
            wanted = torch.from_numpy(np.stack([target for _, target in batch]))
            gaps = model(*tensors(batch, tokenizer))
            loss = functional.binary_cross_entropy_with_logits(gaps, wanted, reduction="sum") / 256
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            total += loss.item()
        print(f"epoch {number + 1}: loss {total / len(work):.4f}", flush=True)
    shift(model, [(tokenizer.encode(text).ids[:LONGEST], taught[0]) for text in texts[::10]], tokenizer)
    save(model, tokenizer, options.out)


if __name__ == "__main__":
    main()
