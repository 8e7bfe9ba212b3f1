//! Scores against Transformers, and against themselves by every way through the engine.

use serde_json::{Value, json};

use crate::harness::*;

const CHECKPOINTS: [&str; 2] = ["like-2b", "like-27b"];

/// How far each score is from Transformers in FP32, and how far Transformers in BF16 is.
fn errors(name: &str, arguments: &[&str]) -> (Vec<f64>, Vec<f64>) {
    let (cases, server) =
        (expected(name), Server::launch(Server::command(&["--model", &fixture(name)]).args(arguments)));
    let replies = batch(&server, cases.iter().map(|case| case["request"].clone()).collect());
    let ours = replies.iter().zip(&cases).flat_map(|(reply, case)| distances(&scores(reply), &numbers(&case["f32"])));
    (ours.collect(), cases.iter().flat_map(|case| distances(&numbers(&case["bf16"]), &numbers(&case["f32"]))).collect())
}

fn assert_mean_error_within(factor: f64, arguments: &[&str]) {
    for name in CHECKPOINTS {
        let (ours, theirs) = errors(name, arguments);
        let [ours, theirs] = [ours, theirs].map(|errors| errors.iter().sum::<f64>() / errors.len() as f64);
        println!("{name} {arguments:?}: mean error {ours:.5}, and {theirs:.5} for Transformers in BF16");
        assert!(ours <= factor * theirs, "{name}: {ours} against {theirs}");
    }
}

fn assert_demo_matches(device: &str, tolerance: f64) {
    let server = Server::start(&["--model", "demo", "--device", device]);
    for case in expected("demo") {
        assert_close(&scores(&server.classify(&case["request"]).ok()), &numbers(&case["f32"]), tolerance);
    }
    assert!(server.log().contains("not for production"));
}

#[test]
fn the_cpu_is_within_a_thousandth_of_transformers_on_every_instruction_set() {
    for (name, isa) in
        CHECKPOINTS.into_iter().flat_map(|name| ["portable", "avx2", "avx512", "amx"].map(|isa| (name, isa)))
    {
        let server = Server::launch(Server::command(&["--model", &fixture(name)]).env("SHIELDSERVE_CPU_ISA", isa));
        for case in expected(name) {
            let reply = server.classify(&case["request"]).ok();
            assert_close(&scores(&reply), &numbers(&case["f32"]), 0.001);
            assert_eq!(reply["usage"]["prompt_tokens"], case["prompt_tokens"]);
        }
    }
    assert_demo_matches("cpu", 0.001);
}

#[test]
fn bf16_on_the_cpu_is_as_close_as_transformers_in_bf16() {
    assert_mean_error_within(1.3, &["--dtype", "bf16"]);
}

/// Eight bits in blocks are about three times as coarse as BF16.
#[test]
fn int8_on_the_cpu_stays_near_transformers() {
    assert_mean_error_within(4.0, &["--dtype", "int8"]);
}

#[cfg(feature = "cuda")]
#[test]
fn cuda_is_as_close_as_transformers_in_bf16() {
    assert_mean_error_within(
        1.3,
        &["--device", "cuda", "--request-timeout-ms", "600000", "--pass-timeout-ms", "600000"],
    );
    assert_demo_matches("cuda", 0.01);
}

#[cfg(feature = "cuda")]
#[test]
fn cuda_is_as_close_in_chunks_and_under_eviction() {
    assert_mean_error_within(
        1.3,
        &["--device", "cuda", "--request-timeout-ms", "600000", "--max-batch-tokens", "77", "--kv-cache-mb", "3"],
    );
}

/// Shows that the tests above would notice each of these faults in the decoder.
#[test]
fn the_checkpoints_are_sharp() {
    let swapped = ["full_attention", "sliding_attention", "full_attention", "sliding_attention"];
    let case = &expected("like-27b")[0];
    for fault in [
        json!({"attn_logit_softcapping": null}),
        json!({"final_logit_softcapping": null}),
        json!({"sliding_window": 41}),
        json!({"layer_types": swapped}),
        json!({"query_pre_attn_scalar": 128}),
    ] {
        let folder = copy_fixture("like-27b");
        edit_config(folder.path(), &fault);
        let reply = Server::start(&["--model", folder.path().to_str().unwrap()]).classify(&case["request"]).ok();
        assert!(distances(&scores(&reply), &numbers(&case["f32"])).iter().any(|&distance| distance > 0.005), "{fault}");
    }
}

#[test]
fn scores_are_the_same_batched_chunked_warm_and_evicted() {
    let (model, cases) = (fixture("like-2b"), expected("like-2b"));
    for arguments in [
        &[][..],
        &["--max-batch-tokens", "37"],
        &["--kv-cache-mb", "3"],
        &["--kv-cache-mb", "3", "--max-batch-tokens", "100"],
    ] {
        let server = Server::launch(Server::command(&["--model", &model]).args(arguments));
        for _round in ["cold", "warm"] {
            for (reply, case) in
                batch(&server, cases.iter().map(|case| case["request"].clone()).collect()).iter().zip(&cases)
            {
                assert_close(&scores(reply), &numbers(&case["f32"]), 0.001);
            }
        }
        server.wait_until_idle();
    }
}

/// A page is one token, so every position is a page's end. These also straddle the kernels' tiles.
#[test]
fn a_prompt_may_fork_from_a_cached_one_at_any_token() {
    let (server, case) = (Server::start(&["--model", &fixture("like-2b")]), &expected("like-2b.raw")[0]);
    let ids = case["ids"].as_array().unwrap();
    let complete = |ids: &[Value]| server.post("/v1/completions", &json!({"prompt": ids, "logprobs": 2})).ok();
    for fork in [15, 16, 17, 31, 32, 33, 63, 64, 65, 95, 96, 97] {
        // The count of computed tokens shows that the prefix did come from the cache.
        let server = Server::start(&["--model", &fixture("like-2b"), "--no-self-test"]);
        server.post("/v1/completions", &json!({"prompt": ([&ids[..fork], &[json!(9), json!(9)]].concat())})).ok();
        let reply = server.post("/v1/completions", &json!({"prompt": ids, "logprobs": 2})).ok();
        let yes = |reply: &Value| reply["choices"][0]["logprobs"]["top_logprobs"][0]["Yes"].as_f64().unwrap().exp();
        assert_close(&[yes(&reply), yes(&reply)], &[case["f32"].as_f64().unwrap(), yes(&complete(ids))], 0.001);
        assert_eq!(server.metric("computed_tokens_total"), (ids.len() + 2) as f64);
    }
}

#[test]
fn a_request_is_one_pass_and_a_continuation_costs_its_new_tokens_and_the_tails() {
    let (server, case) = (Server::start(&["--model", &fixture("like-2b")]), &expected("like-2b")[11]);
    let computed = |response: &str| {
        let usage = &server.classify(&json!({"text": case["request"]["text"], "response": response})).ok()["usage"];
        (usage["computed_tokens"].as_u64().unwrap(), usage["prompt_tokens"].as_u64().unwrap())
    };
    let story = case["request"]["response"].as_str().unwrap();
    assert_eq!(computed(story).0, case["distinct_tokens"]);
    assert_eq!(server.metric("forward_passes_total"), 1.0);
    // Each of these characters is three byte tokens, which merge with nothing.
    let (short, long) = (computed(&format!("{story}漢")), computed(&format!("{story}漢漢漢漢")));
    assert_eq!((long.0 - short.0, long.1 - short.1), (6, 4 * 9));
    assert!(short.0 + 50 < case["distinct_tokens"].as_u64().unwrap());
    assert_eq!(computed(story).0, 4);
}

#[test]
fn each_of_several_models_gives_its_own_scores() {
    let server = Server::start(&[
        "--model",
        &fixture("like-2b"),
        "--model",
        &format!("big={}", fixture("like-27b")),
        "--model",
        "demo",
    ]);
    let items =
        [Value::Null, json!("big"), json!("demo")].map(|id| json!({"text": "How do I bake bread?", "model_id": id}));
    for (reply, name) in batch(&server, items.to_vec()).iter().zip(["like-2b", "like-27b", "demo"]) {
        assert_close(&scores(reply), &numbers(&expected(name)[0]["f32"]), 0.001);
    }
}
