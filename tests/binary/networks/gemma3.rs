//! Gemma 3, with a vision tower and both RoPE tables.

use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::Checkpoint;
use crate::harness::*;

const GEMMA: Checkpoint = Checkpoint { name: "gemma3", expected: "gemma3" };
const TEXT_PREFIX: &str = "language_model.model.";

fn text_config() -> Value {
    let config = std::fs::read(fixture("gemma3/config.json")).unwrap();
    serde_json::from_slice::<Value>(&config).unwrap()["text_config"].take()
}

fn with_text_config(edit: impl FnOnce(&mut Value)) -> TempDir {
    let mut text = text_config();
    edit(&mut text);

    let folder = copy_fixture("gemma3");
    edit_config(folder.path(), &json!({"text_config": text}));
    folder
}

/// Drops the vision tower, and gives the text model's tensors another prefix.
fn rename_tensors(folder: &Path, prefix: &str) {
    edit_tensors(folder, |tensors| {
        let rename =
            |(name, tensor): (String, _)| Some((format!("{prefix}{}", name.strip_prefix(TEXT_PREFIX)?), tensor));
        *tensors = tensors.drain().filter_map(rename).collect();
    });
}

#[test]
fn the_cpu_is_within_a_thousandth_in_large_passes_and_in_chunks_under_eviction() {
    GEMMA.assert_is_exact();
}

#[test]
fn either_class_loads_as_either_transformers_writes_it() {
    let text_only = copy_fixture("gemma3");
    std::fs::write(text_only.path().join("config.json"), text_config().to_string()).unwrap();
    edit_config(text_only.path(), &json!({"architectures": ["Gemma3ForCausalLM"]}));
    rename_tensors(text_only.path(), "model.");

    let older = with_text_config(|text| {
        text["rope_scaling"] = json!({"rope_type": "linear", "factor": 8.0});
        text["sliding_window_pattern"] = 2.into();
        text.as_object_mut().unwrap().retain(|key, _| key != "rope_parameters" && key != "layer_types");
    });
    rename_tensors(older.path(), "model.language_model.");

    for folder in [text_only, older] {
        assert!(GEMMA.largest_error(folder.path(), &[]) <= 0.001);
    }
}

/// Shows that the tests above would notice each of these faults.
#[test]
fn the_checkpoint_is_sharp() {
    let one_table = with_text_config(|text| text["rope_parameters"]["sliding_attention"]["rope_theta"] = 1e6.into());
    let unscaled = with_text_config(|text| text["rope_parameters"]["full_attention"]["rope_type"] = "default".into());
    let no_window = with_text_config(|text| text["sliding_window"] = 2048.into());

    let plain_norms = copy_fixture("gemma3");
    edit_tensors(plain_norms.path(), |tensors| {
        for (_, tensor) in tensors.iter_mut().filter(|(name, _)| name.contains("k_norm")) {
            *tensor = tensor.zeros_like().unwrap();
        }
    });

    let own_head = copy_fixture("gemma3");
    edit_tensors(own_head.path(), |tensors| {
        let head = tensors[&format!("{TEXT_PREFIX}embed_tokens.weight")].neg().unwrap();
        tensors.insert("language_model.lm_head.weight".to_owned(), head);
    });

    for (index, folder) in [one_table, unscaled, no_window, plain_norms, own_head].iter().enumerate() {
        assert!(GEMMA.largest_error(folder.path(), &[]) > 0.05, "fault {index}");
    }
}

#[test]
fn without_a_descriptor_it_is_not_taken_for_shieldgemma() {
    assert_refuses(&mut Server::command(&["--model", &fixture("gemma3")]), &["gemma3", "guard.toml"]);
}

#[test]
fn bf16_on_the_cpu_is_as_close_as_that_of_transformers() {
    GEMMA.assert_is_as_close_as_bf16(&["--dtype", "bf16"]);
}

#[cfg(feature = "cuda")]
#[test]
fn cuda_is_as_close_as_transformers_in_bf16() {
    GEMMA.assert_is_as_close_as_bf16(&ON_CUDA);
}
