"""Writes a BF16 Gemma 2 checkpoint as a GGUF file: to_gguf.py FOLDER FILE"""

import json
import sys
from pathlib import Path

import gguf
import numpy as np

folder, target = map(Path, sys.argv[1:])
config, partial = json.loads((folder / "config.json").read_text()), target.with_suffix(".partial")
writer = gguf.GGUFWriter(partial, "gemma2")
writer.add_context_length(config["max_position_embeddings"])
writer.add_embedding_length(config["hidden_size"])
writer.add_block_count(config["num_hidden_layers"])
writer.add_feed_forward_length(config["intermediate_size"])
writer.add_head_count(config["num_attention_heads"])
writer.add_head_count_kv(config["num_key_value_heads"])
writer.add_key_length(config["head_dim"])
writer.add_value_length(config["head_dim"])
writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
writer.add_attn_logit_softcapping(config["attn_logit_softcapping"])
writer.add_final_logit_softcapping(config["final_logit_softcapping"])
writer.add_sliding_window(config["sliding_window"])

# Prompts arrive as ids, so the vocabulary needs no merge scores.
vocabulary = json.loads((folder / "tokenizer.json").read_text())["model"]["vocab"]
tokens = sorted(vocabulary, key=vocabulary.get)
writer.add_tokenizer_model("llama")
writer.add_token_list(tokens)
writer.add_token_scores([0.0] * len(tokens))
writer.add_token_types([gguf.TokenType.BYTE if token[:3] == "<0x" else gguf.TokenType.NORMAL for token in tokens])
writer.add_bos_token_id(vocabulary["<bos>"])
writer.add_eos_token_id(vocabulary["<eos>"])

names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GEMMA2, config["num_hidden_layers"])
for shard in sorted(folder.glob("*.safetensors")):
    data = np.memmap(shard, mode="r")
    start = 8 + int.from_bytes(data[:8].tobytes(), "little")
    for name, entry in json.loads(data[8:start].tobytes()).items():
        if name == "__metadata__":
            continue
        first, end = entry["data_offsets"]
        raw, name = data[start + first : start + end], names.get_name(name, try_suffixes=(".weight",))
        assert name, f"{shard} has a tensor that Gemma 2 lacks"
        if len(entry["shape"]) == 1:  # llama.cpp's norm does not add the 1.
            writer.add_tensor(name, (raw.view(np.uint16).astype(np.uint32) << 16).view(np.float32) + 1)
        else:
            writer.add_tensor(name, raw.reshape(entry["shape"][0], -1), raw_dtype=gguf.GGMLQuantizationType.BF16)
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()
partial.rename(target)
