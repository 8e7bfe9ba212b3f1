//! Checkpoints that are damaged, or stored in other ways.

use std::path::Path;

use candle_core::{DType, Device, Tensor};
use serde_json::json;

use crate::harness::*;

fn serve(folder: &Path) -> std::process::Command {
    Server::command(&["--model", folder.to_str().unwrap()])
}

#[test]
fn what_is_wrong_with_a_checkpoint_is_named_at_start() {
    let folder = copy_fixture("like-2b");
    let shard = "model-00002-of-00002.safetensors";
    std::fs::File::options().write(true).open(folder.path().join(shard)).unwrap().set_len(100_000).unwrap();
    assert_refuses(&mut serve(folder.path()), &[shard, "damaged"]);
    std::fs::remove_file(folder.path().join(shard)).unwrap();
    assert_refuses(&mut serve(folder.path()), &[shard, "missing"]);

    let folder = copy_fixture("like-27b");
    edit_tensors(folder.path(), |tensors| drop(tensors.remove("model.layers.2.mlp.up_proj.weight")));
    assert_refuses(&mut serve(folder.path()), &["model.layers.2.mlp.up_proj.weight is missing"]);
    edit_config(folder.path(), &json!({"intermediate_size": 160}));
    assert_refuses(&mut serve(folder.path()), &["gate_proj", "[176, 80]", "[160, 80]"]);
    edit_config(folder.path(), &json!({"model_type": "mamba", "architectures": ["MambaForCausalLM"]}));
    assert_refuses(&mut serve(folder.path()), &["MambaForCausalLM", "supported: gemma2"]);
}

#[test]
fn a_checkpoint_in_f32_gives_the_same_scores() {
    let folder = copy_fixture("like-27b");
    let case = &expected("like-27b")[0];
    edit_tensors(folder.path(), |tensors| {
        for tensor in tensors.values_mut() {
            *tensor = tensor.to_dtype(DType::F32).unwrap();
        }
    });
    let reply = Server::launch(&mut serve(folder.path())).classify(&case["request"]).ok();
    assert_close(&scores(&reply), &numbers(&case["f32"]), 0.001);
}

/// `tolerance` is for the request that shares the pass.
fn assert_a_broken_score_is_an_error(arguments: &[&str], tolerance: f64) {
    let folder = copy_fixture("like-27b");
    let case = &expected("like-27b")[0];
    // Token 9 is the byte 0x01.
    edit_tensors(folder.path(), |tensors| {
        let poison = Tensor::full(f32::NAN, (1, 80), &Device::Cpu).unwrap().to_dtype(DType::BF16).unwrap();
        tensors["model.embed_tokens.weight"].slice_set(&poison, 0, 9).unwrap();
    });

    let server = Server::launch(serve(folder.path()).args(arguments));
    let results = batch(&server, vec![json!({"text": "How \u{1}"}), case["request"].clone()]);
    assert_eq!(results[0]["error"]["code"], "inference_failed", "{arguments:?}");
    assert_close(&scores(&results[1]), &numbers(&case["f32"]), tolerance);

    let alone = server.classify(&json!({"text": "\u{1}", "categories": ["harassment"]}));
    alone.refused(500, "inference_failed", "not finite");
    server.wait_until_idle();
}

#[test]
fn a_score_that_is_not_finite_is_an_error_and_harms_no_other_request() {
    assert_a_broken_score_is_an_error(&["--dtype", "f32"], 0.001);
    assert_a_broken_score_is_an_error(&["--dtype", "bf16"], Bounds::bf16("like-27b").largest);
    assert_a_broken_score_is_an_error(&["--dtype", "int8"], Bounds::int8("like-27b").largest);
}

#[cfg(feature = "cuda")]
#[test]
fn on_cuda_a_score_that_is_not_finite_is_an_error_and_harms_no_other_request() {
    assert_a_broken_score_is_an_error(&ON_CUDA, Bounds::bf16("like-27b").largest);
}

#[test]
fn a_small_pool_lowers_the_context_and_says_so() {
    let server = Server::start(&["--model", &fixture("like-2b"), "--kv-cache-mb", "2"]);
    // Three layers hold a key and a value of 256 floats for each token.
    let context = (2 << 20) / (3 * 2 * 256 * 4);
    assert_eq!(server.get("/v1/models").ok()["data"][0]["max_model_len"], context);
    assert!(server.log().contains("lowers the usable context"));
    assert_eq!(
        server.classify(&json!({"text": "漢".repeat(200)})).refused(413, "prompt_too_long", "tokens")["error"]["limit"],
        context
    );
}

#[test]
fn nothing_stands_in_for_a_missing_model_gpu_or_memory() {
    assert_refuses(&mut Server::command(&[]), &["google/shieldgemma-2b", "HF_HUB_OFFLINE"]);
    assert_refuses(&mut Server::command(&["--model", "demo", "--device", "cuda:99"]), &["CUDA"]);
    assert_refuses(
        &mut Server::command(&["--model", "demo", "--kv-cache-mb", "99999999999999"]),
        &["is free", "needs"],
    );
}
