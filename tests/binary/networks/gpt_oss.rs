//! gpt-oss, with the same experts in MXFP4 and in plain floats.

use serde_json::{Value, json};
use tempfile::TempDir;

use super::Checkpoint;
use crate::harness::*;

const PACKED: Checkpoint = Checkpoint { name: "gpt-oss", expected: "gpt-oss-plain" };
const PLAIN: Checkpoint = Checkpoint { name: "gpt-oss-plain", expected: "gpt-oss-plain" };

fn with_config(changes: &Value) -> TempDir {
    let folder = copy_fixture(PACKED.name);
    edit_config(folder.path(), changes);
    folder
}

fn yarn() -> Value {
    json!({"rope_type": "yarn", "factor": 32.0, "truncate": false, "original_max_position_embeddings": 128})
}

#[test]
fn the_cpu_is_within_a_thousandth_in_large_passes_and_in_chunks_under_eviction() {
    PACKED.assert_is_exact();
    PLAIN.assert_is_exact();
}

#[test]
fn it_loads_as_transformers_4_writes_it_and_whatever_config_json_says_of_the_packing() {
    let older = json!({"rope_parameters": null, "rope_scaling": yarn(), "rope_theta": 150_000, "layer_types": null});
    for changes in [older, json!({"quantization_config": null})] {
        assert!(PACKED.largest_error(with_config(&changes).path(), &[]) <= 0.001, "{changes}");
    }
}

/// Shows that the tests above would notice each of these faults.
#[test]
fn the_checkpoint_is_sharp() {
    let mut unscaled = yarn();
    unscaled["attention_factor"] = 1.into();

    let no_sinks = copy_fixture(PLAIN.name);
    edit_tensors(no_sinks.path(), |tensors| {
        for (_, tensor) in tensors.iter_mut().filter(|(name, _)| name.ends_with("sinks")) {
            *tensor = (&*tensor - 1000.0).unwrap();
        }
    });

    let faults = [
        ("no sinks", no_sinks),
        ("no scale in YaRN", with_config(&json!({"rope_parameters": unscaled}))),
        ("no clamp", with_config(&json!({"swiglu_limit": 1e9}))),
        ("no window", with_config(&json!({"sliding_window": 4096}))),
        ("an expert fewer", with_config(&json!({"num_experts_per_tok": 3}))),
    ];
    for (fault, folder) in faults {
        assert!(PACKED.largest_error(folder.path(), &[]) > 0.05, "{fault}");
    }
}

#[test]
fn bf16_on_the_cpu_is_as_close_as_that_of_transformers() {
    PACKED.assert_is_as_close_as_bf16(&["--dtype", "bf16"]);
}

#[cfg(feature = "cuda")]
#[test]
fn cuda_is_as_close_as_transformers_in_bf16() {
    PACKED.assert_is_as_close_as_bf16(&ON_CUDA);
    PLAIN.assert_is_as_close_as_bf16(&ON_CUDA);
}
