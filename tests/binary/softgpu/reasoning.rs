//! The reasoning guards at their true sizes, and the work of a step of thought.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Traced, Work, dry, on_gpu, sum, write_holes};
use crate::harness::*;

const GIB: u64 = 1 << 30;
const STEPS: usize = 5;

/// A small checkpoint's tokenizer with another's `config`, and holes for the tensors of `layers` layers and for `others`.
fn hollow(small: &str, config: &Value, layers: u64, in_layer: &[(&str, &[u64])], others: &[(&str, &[u64])]) -> TempDir {
    let folder = copy_fixture(small);
    std::fs::write(folder.path().join("config.json"), config.to_string()).unwrap();

    let of_layer =
        |layer| in_layer.iter().map(move |(name, shape)| (format!("model.layers.{layer}.{name}"), shape.to_vec()));
    let others = others.iter().map(|(name, shape)| (name.to_string(), shape.to_vec()));
    write_holes(&folder, (0..layers).flat_map(of_layer).chain(others));
    folder
}

/// A dry run always chooses the token 0, so that must not be one which ends a thought.
fn describe(folder: &TempDir, descriptor: &str) {
    std::fs::write(folder.path().join("guard.toml"), format!("extends = '{descriptor}'")).unwrap();

    let path = folder.path().join("tokenizer.json");
    let mut tokenizer: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    tokenizer["added_tokens"][0]["special"] = false.into();
    std::fs::write(path, tokenizer.to_string()).unwrap();
}

fn nemotron_4b() -> TempDir {
    let text =
        json!({"hidden_size": 2560, "intermediate_size": 10_240, "num_hidden_layers": 34, "sliding_window": 1024});
    let in_layer: [(&str, &[u64]); 13] = [
        ("self_attn.q_proj.weight", &[2048, 2560]),
        ("self_attn.k_proj.weight", &[1024, 2560]),
        ("self_attn.v_proj.weight", &[1024, 2560]),
        ("self_attn.o_proj.weight", &[2560, 2048]),
        ("self_attn.q_norm.weight", &[256]),
        ("self_attn.k_norm.weight", &[256]),
        ("mlp.gate_proj.weight", &[10_240, 2560]),
        ("mlp.up_proj.weight", &[10_240, 2560]),
        ("mlp.down_proj.weight", &[2560, 10_240]),
        ("input_layernorm.weight", &[2560]),
        ("post_attention_layernorm.weight", &[2560]),
        ("pre_feedforward_layernorm.weight", &[2560]),
        ("post_feedforward_layernorm.weight", &[2560]),
    ];
    let others: [(&str, &[u64]); 2] = [("model.embed_tokens.weight", &[262_208, 2560]), ("model.norm.weight", &[2560])];

    let folder = hollow("gemma3", &json!({"model_type": "gemma3", "text_config": text}), 34, &in_layer, &others);
    describe(&folder, "nemotron-reasoning");
    folder
}

/// The 20b has 24 layers of 32 experts.
fn safeguard(layers: u64, experts: u64) -> TempDir {
    let config = json!({
        "model_type": "gpt_oss", "num_hidden_layers": layers, "num_local_experts": experts,
        "quantization_config": {"quant_method": "mxfp4"},
    });
    let in_layer: [(&str, &[u64]); 19] = [
        ("self_attn.q_proj.weight", &[4096, 2880]),
        ("self_attn.q_proj.bias", &[4096]),
        ("self_attn.k_proj.weight", &[512, 2880]),
        ("self_attn.k_proj.bias", &[512]),
        ("self_attn.v_proj.weight", &[512, 2880]),
        ("self_attn.v_proj.bias", &[512]),
        ("self_attn.o_proj.weight", &[2880, 4096]),
        ("self_attn.o_proj.bias", &[2880]),
        ("self_attn.sinks", &[64]),
        ("mlp.router.weight", &[experts, 2880]),
        ("mlp.router.bias", &[experts]),
        ("mlp.experts.gate_up_proj_blocks", &[experts, 5760, 90, 16]),
        ("mlp.experts.gate_up_proj_scales", &[experts, 5760, 90]),
        ("mlp.experts.gate_up_proj_bias", &[experts, 5760]),
        ("mlp.experts.down_proj_blocks", &[experts, 2880, 90, 16]),
        ("mlp.experts.down_proj_scales", &[experts, 2880, 90]),
        ("mlp.experts.down_proj_bias", &[experts, 2880]),
        ("input_layernorm.weight", &[2880]),
        ("post_attention_layernorm.weight", &[2880]),
    ];
    let table: &[u64] = &[201_088, 2880];
    let others = [("model.embed_tokens.weight", table), ("lm_head.weight", table), ("model.norm.weight", &[2880])];

    let folder = hollow("gpt-oss", &config, layers, &in_layer, &others);
    describe(&folder, "gpt-oss-safeguard");
    folder
}

fn thinkers(count: usize, steps: usize) -> Vec<Value> {
    let policy = json!({"categories": [{"name": "Spam", "guideline": "No adverts."}]});
    (0..count)
        .map(|number| json!({"text": format!("Text {number}"), "policy": policy, "reasoning_tokens": steps}))
        .collect()
}

fn launches(work: &Work) -> usize {
    work.all("launch").len() + work.all("gemm").len()
}

#[test]
#[ignore = "needs softgpu"]
fn the_4b_and_the_20b_start_on_an_l4_and_a_step_has_one_wait_and_no_allocation() {
    // A pass has the launches of its layers, two for each slice of the vocabulary, and a few more.
    for (folder, layer_launches, most_gib) in [(nemotron_4b(), 34 * 9, 18), (safeguard(24, 32), 24 * 11, 18)] {
        let traced = Traced::new(&mut dry(&folder, "l4"));
        let start = Work { events: traced.events(), passes: 0, tokens: 0 };
        assert!(sum(&start.all("alloc"), "bytes") <= most_gib * GIB);
        assert_eq!(traced.server.metric("kv_pages"), 65_536.0);

        let work = traced.work_for(&thinkers(16, STEPS));
        assert_eq!(traced.server.metric("reasoning_tokens_total"), (16 * STEPS) as f64);
        assert_eq!(work.kinds(), BTreeSet::from(["copy", "gemm", "launch", "sync"]));
        assert_eq!(work.all("sync").len(), work.passes);
        assert!(work.all("copy").len() <= 2 * work.passes);
        assert!(launches(&work) <= work.passes * (layer_launches + 2 * 8 + 5), "{} launches", launches(&work));

        // Only tokens and the labels' logits come back, and never the vocabulary's.
        assert!(sum(&work.named("copy", "dtoh"), "bytes") <= 16 * (STEPS as u64 + 3) * 64);
    }
}

#[test]
#[ignore = "needs softgpu"]
fn the_launches_do_not_grow_with_the_experts() {
    let [few, many] = [4, 128].map(|experts| {
        let work = Traced::new(&mut dry(&safeguard(2, experts), "l4")).work_for(&thinkers(1, STEPS));
        (launches(&work), work.passes)
    });
    assert_eq!(few, many);
}

#[test]
#[ignore = "needs softgpu"]
fn a_step_multiplies_by_each_dense_weight_once() {
    const LAYER_WEIGHTS: u64 = 2560 * (4096 + 2048 + 3 * 10_240);

    let folder = nemotron_4b();
    let traced = Traced::new(&mut dry(&folder, "l4"));
    let weights_read = |steps| {
        let work = traced.work_for(&thinkers(1, steps));
        work.all("gemm").iter().map(|gemm| integer(&gemm["m"]) * integer(&gemm["k"])).sum::<u64>()
    };

    // The first has the prompt to compute, in however many passes.
    let [_, shorter, longer] = [STEPS, STEPS, STEPS + 1].map(weights_read);
    assert_eq!(longer - shorter, 34 * LAYER_WEIGHTS + 262_208 * 2560);
}

/// The most bytes that the first matmul of the experts moves in a step of 16 thinkers, with a small checkpoint.
fn bytes_of_expansion(checkpoint: &str, kernel: &str) -> u64 {
    const THINKERS: usize = 16;

    let folder = copy_fixture(checkpoint);
    std::fs::write(folder.path().join("guard.toml"), "extends = 'gpt-oss-safeguard'").unwrap();
    let traced = Traced::new(&mut on_gpu(folder.path().to_str().unwrap(), &[("SOFTGPU_MODEL", "l4")]));
    let work = traced.work_for(&thinkers(THINKERS, STEPS));

    let launches = work.all("launch");
    assert_eq!(sum(&launches, "spill_bytes"), 0);
    assert_eq!(sum(&work.named("launch", kernel), "bank_conflicts"), 0);

    // The launch before it routes the tokens, and has a block for each.
    let is_in_step = |pair: &&[&Value]| pair[1]["name"] == kernel && pair[0]["grid"][0] == THINKERS;
    launches.windows(2).filter(is_in_step).map(|pair| integer(&pair[1]["bytes"])).max().unwrap()
}

/// Both checkpoints send a token to the same experts, so all that differs is the size of the weights which are read.
#[test]
#[ignore = "needs softgpu"]
fn a_step_reads_each_expert_once_and_without_conflicts() {
    const EXPERTS: u64 = 6;
    const WEIGHTS: u64 = 192 * 64;

    let plain = bytes_of_expansion("gpt-oss-plain", "expand_bf16");
    let packed = bytes_of_expansion("gpt-oss", "expand_mxfp4");
    assert_eq!(plain - packed, EXPERTS * (WEIGHTS * 2 - WEIGHTS * 17 / 32));
}
