//! The check on awkward models and passes, which each device's tests run.

use candle_core::Device;

use super::*;
use crate::batch::Output;
use crate::ops::{Activation, Convolution, Experts, NormKind, NormPlacement, RelativePositions, Rope, Vocabulary};

const VOCAB_SIZE: usize = 61;
const CAPACITY: Capacity = Capacity { rows: 640, pages: 700, context: 600, labels: 3, probe_outputs: 5 };

fn rope(head_dim: usize) -> Option<Rope> {
    Some(Rope { theta: 10_000.0, local_theta: None, scaling: None, head_dim })
}

/// Models like Gemma 2 and Qwen3, in sizes that do not fill whole tiles.
fn awkward_decoders() -> [ModelConfig; 4] {
    let gemma = ModelConfig {
        vocab_size: VOCAB_SIZE,
        hidden_size: 48,
        intermediate_size: 272,
        num_heads: 3,
        num_kv_heads: 1,
        head_dim: 64,
        max_positions: CAPACITY.context,
        embedding_scale: 1.0,
        output: Output::NextTokenLogits,
        vocabulary: None,
        attention: Attention::Paged,
        sliding_windows: vec![None; 2],
        query_pre_attn_scalar: 40.0,
        attn_softcap: Some(2.0),
        final_softcap: None,
        qk_norm: false,
        attention_sinks: false,
        rope: rope(64),
        relative_positions: None,
        norm: NormKind::Rms,
        norm_placement: NormPlacement::Sandwich,
        norm_eps: 1e-6,
        activation: Activation::GeluTanh,
        gated_mlp: true,
        experts: None,
        convolution: None,
    };
    let qwen = ModelConfig {
        hidden_size: 560,
        num_heads: 2,
        num_kv_heads: 2,
        head_dim: 128,
        rope: rope(128),
        attn_softcap: None,
        activation: Activation::Silu,
        norm_placement: NormPlacement::Pre,
        qk_norm: true,
        vocabulary: Some(Vocabulary::Own),
        ..gemma.clone()
    };
    let wide_heads = ModelConfig {
        hidden_size: 272,
        num_heads: 4,
        num_kv_heads: 2,
        head_dim: 256,
        rope: rope(256),
        attn_softcap: Some(50.0),
        ..gemma.clone()
    };
    let narrow = ModelConfig { hidden_size: 16, num_kv_heads: 3, head_dim: 48, rope: rope(48), ..gemma.clone() };
    [gemma, qwen, wide_heads, narrow]
}

/// Models like gpt-oss. One has more experts than a warp has lanes, and the other more tokens for each than a tile has.
fn awkward_mixtures() -> [ModelConfig; 2] {
    let [gemma, ..] = awkward_decoders();
    let experts = Experts { count: 35, per_token: 4, limit: 7.0, alpha: 1.702, is_packed: true };
    let packed = ModelConfig {
        hidden_size: 160,
        intermediate_size: 288,
        attn_softcap: None,
        attention_sinks: true,
        norm_placement: NormPlacement::Pre,
        experts: Some(experts),
        ..gemma
    };
    let plain = ModelConfig {
        hidden_size: 272,
        intermediate_size: 80,
        experts: Some(Experts { count: 3, per_token: 2, limit: 2.0, is_packed: false, ..experts }),
        ..packed.clone()
    };
    [packed, plain]
}

/// Models like each family without a cache, which between them have every output and every head size.
fn awkward_encoders() -> [ModelConfig; 6] {
    let [gemma, ..] = awkward_decoders();
    let bert = ModelConfig {
        hidden_size: 72,
        num_heads: 2,
        num_kv_heads: 2,
        head_dim: 32,
        output: Output::TokenLogits,
        attention: Attention::Bidirectional,
        query_pre_attn_scalar: 32.0,
        attn_softcap: None,
        rope: None,
        norm: NormKind::Layer,
        norm_placement: NormPlacement::Post,
        activation: Activation::Gelu,
        gated_mlp: false,
        ..gemma
    };
    let deberta = ModelConfig {
        head_dim: 64,
        query_pre_attn_scalar: 192.0,
        output: Output::PooledLogits,
        relative_positions: Some(RelativePositions::Disentangled { buckets: Some(256), max_distance: 512 }),
        ..bert.clone()
    };
    let deberta_v2 = ModelConfig {
        head_dim: 16,
        query_pre_attn_scalar: 48.0,
        relative_positions: Some(RelativePositions::Disentangled { buckets: None, max_distance: 40 }),
        convolution: Some(Convolution { kernel_size: 3, activation: Activation::Tanh }),
        ..deberta.clone()
    };
    let modernbert = ModelConfig {
        head_dim: 48,
        output: Output::PooledLogits,
        sliding_windows: vec![None, Some(65)],
        rope: rope(48).map(|rope| Rope { local_theta: Some(100.0), ..rope }),
        norm_placement: NormPlacement::Pre,
        gated_mlp: true,
        ..bert.clone()
    };
    let t5 = ModelConfig {
        head_dim: 128,
        output: Output::Embedding,
        query_pre_attn_scalar: 1.0,
        relative_positions: Some(RelativePositions::Bias { buckets: 32, max_distance: 128 }),
        norm: NormKind::Rms,
        norm_placement: NormPlacement::Pre,
        activation: Activation::Relu,
        ..bert.clone()
    };
    let gpt2 = ModelConfig {
        head_dim: 64,
        output: Output::LogProbabilities,
        attention: Attention::Causal,
        norm_placement: NormPlacement::Pre,
        activation: Activation::GeluTanh,
        ..bert.clone()
    };
    [bert, deberta, deberta_v2, modernbert, t5, gpt2]
}

/// Prompts that cross every kernel's tile and block edges, on scattered pages. One of them does not end.
fn long_pass() -> Pass {
    /// For each prompt, the tokens that it shares with the one before, and its new ones.
    const PROMPTS: [(usize, usize); 7] = [(0, 290), (257, 33), (128, 31), (127, 64), (32, 2), (31, 15), (0, 1)];
    const UNFINISHED_PROMPT: usize = 3;

    let pages = CAPACITY.pages as u32;
    let mut free_pages = (0..pages).map(|index| index * 3 % pages);
    let mut pass = Pass::default();
    let mut path = Vec::new();

    for (prompt, (shared, new)) in PROMPTS.into_iter().enumerate() {
        path.truncate(shared);
        path.extend(free_pages.by_ref().take(new));

        let tokens: Vec<u32> = (0..new).map(|index| ((index * index + shared) % VOCAB_SIZE) as u32).collect();
        pass.push(&tokens, &path, prompt != UNFINISHED_PROMPT);
        if prompt % 2 == 0 {
            pass.choose_after_last();
        }
    }
    pass
}

/// Whole sequences that end on every kernel's tile and block edges, and beside them.
fn edge_pass() -> Pass {
    let mut pass = Pass::default();
    for len in [2, 15, 16, 17, 31, 32, 33, 48, 49, 64, 65, 129] {
        let tokens: Vec<u32> = (0..len).map(|index| ((7 * index + len) % VOCAB_SIZE) as u32).collect();
        pass.push_whole(&tokens);
    }
    pass
}

/// Runs the check on awkward models and passes. `tolerance` bounds the largest error of every step.
pub fn check_configs<O: Ops>(tolerance: f32, new_ops: impl Fn(&ModelConfig, Capacity) -> O) {
    check_decoders(tolerance, &new_ops);
    check_each(&awkward_mixtures(), tolerance, &new_ops);
    check_each(&awkward_encoders(), tolerance, new_ops);
}

/// The same for the decoders without experts.
pub fn check_decoders<O: Ops>(tolerance: f32, new_ops: impl Fn(&ModelConfig, Capacity) -> O) {
    check_each(&awkward_decoders(), tolerance, new_ops);
}

fn check_each<O: Ops>(configs: &[ModelConfig], tolerance: f32, new_ops: impl Fn(&ModelConfig, Capacity) -> O) {
    for config in configs {
        let mut ops = new_ops(config, CAPACITY);
        let own_pass = if config.has_kv_cache() { long_pass() } else { edge_pass() };

        let at_start = run(&mut ops, config, &CAPACITY);
        let at_edges = O::enter(&ops.context(), || steps::run(&mut ops, config, &CAPACITY, &own_pass));
        for report in [at_start, at_edges] {
            let report = report.unwrap_or_else(|error| panic!("{error}: {config:?}"));
            println!("{report}");
            assert!(report.0.iter().all(|&(_, error)| error < tolerance), "{report:?}: {config:?}");
        }
    }
}

#[test]
fn a_wrong_or_missing_value_fails_the_check() {
    let tensor = |values: [f32; 2]| Tensor::new(&values, &Device::Cpu).unwrap();
    let compare = |found| Report::default().compare("step", &tensor(found), &tensor([1.0, -10.0]));

    assert!(compare([1.19, -10.0]).is_ok());
    assert!(compare([1.21, -10.0]).unwrap_err().to_string().contains("step is off by 2.1%"));
    assert!(compare([f32::NAN, -10.0]).is_err());
}
