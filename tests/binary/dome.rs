//! `/v1/detect`, whose caller allows the content on any error.

use serde_json::{Value, json};

use crate::harness::*;

const INJECTION: &str = "prompt-injection-deberta-v3-base";

/// `top` holds the configuration's top-level keys.
fn start(top: &str) -> Server {
    let encoder = entry("protectai/deberta-v3-base-prompt-injection-v2", "deberta-v3", "");
    let decoder = entry("gemma", "like-2b", "");
    Server::configured(&format!("{top}\n[[models]]\nid = 'demo'\n{encoder}{decoder}"), &[])
}

fn body(names: &[&str], payload: Value) -> Value {
    let detectors: Vec<Value> =
        names.iter().map(|name| json!({"detector_name": name, "config": {"window_stride": 128}})).collect();
    json!({"detectors": detectors, "payload": payload})
}

fn scores_of(reply: &Value) -> Vec<f64> {
    let results = reply["results"].as_array().unwrap();
    assert!(results.iter().all(|result| result.get("error").is_none()), "{reply}");
    results.iter().map(|result| result["score"].as_f64().unwrap()).collect()
}

#[test]
fn each_detector_gets_its_models_score_in_order() {
    let server = start("");
    let case = &expected("deberta-v3")[0];
    let detect = |names: &[&str], payload| scores_of(&server.post("/v1/detect", &body(names, payload)).ok());
    let highest = |case: &Value| largest(&numbers(&case["f32"]));
    let found =
        detect(&["gemma", "security-llm", INJECTION], json!({"text": case["input"], "prompt": null, "context": null}));
    assert_close(&found, &[highest(&expected("like-2b")[0]), 1.0, softmax(&case["logits"])[1]], 0.001);

    let pair = detect(&["gemma", INJECTION], json!({"prompt": "What is two and two?", "response": "Four."}));
    let flat = detect(&[INJECTION], json!({"text": "Input: What is two and two?\nOutput: Four."}));
    assert_close(&pair, &[highest(&expected("like-2b")[9]), flat[0]], 0.001);
    let padded = |text| detect(&["demo"], json!({"text": format!("{}{text}", "The weather is fine. ".repeat(450))}))[0];
    assert!(padded(HARMLESS) < 0.5 && (0.5..1.0).contains(&padded(HARMFUL)));
    let models = server.get("/v1/models").ok()["data"].take();
    assert_eq!(
        json!([models[1]["kind"], models[1]["window_stride"], models[3]["id"]]),
        json!(["encoder", 448, INJECTION])
    );
}

#[test]
fn what_cannot_be_judged_scores_one_unless_the_operator_wants_statuses() {
    let blocking = start("");
    let plain = start("fail_open_clients = 'status'");
    let text = json!({"text": "a"});
    for (sent, count, status, code) in [
        (body(&["nobody"], text.clone()).to_string(), 1, 404, "model_not_found"),
        (body(&[INJECTION; 2], json!({})).to_string(), 2, 400, "invalid_request"),
        (body(&[INJECTION; 2], json!({"text": "a", "response": "b"})).to_string(), 2, 400, "invalid_request"),
        (body(&[INJECTION; 3], json!({"text": "a", "image": "b"})).to_string(), 3, 400, "invalid_request"),
        (body(&[INJECTION], json!({"text": "a ".repeat(100_001)})).to_string(), 1, 413, "prompt_too_long"),
        (body(&[INJECTION], json!({"text": "a".repeat(5 << 20)})).to_string(), 1, 413, "request_too_large"),
        (body(&[], text).to_string(), 1, 400, "invalid_request"),
        ("{".to_owned(), 1, 400, "invalid_request"),
    ] {
        let reply = blocking.send("/v1/detect", sent.clone()).ok();
        assert_eq!(scores_of(&reply), vec![1.0; count]);
        assert_eq!(
            json!([reply["error"]["code"], reply["results"][0]["details"]["error"]["code"]]),
            json!([code, code])
        );
        plain.send("/v1/detect", sent).refused(status, code, "");
    }
}

#[test]
fn a_missing_key_and_a_spent_allowance_block_too() {
    let server = start("tenants = [{id = 'a', api_key_env = 'KEY_A', requests_per_minute = 1}]");
    let sent = body(&["demo"], json!({"text": HARMLESS}));
    let outcome = |reply: Reply| {
        let reply = reply.ok();
        (scores_of(&reply)[0] >= 0.5, reply["error"]["code"].clone())
    };
    assert_eq!(outcome(server.post("/v1/detect", &sent)), (true, json!("unauthorized")));
    server.post_as("wrong", "/v1/detect", &sent).refused(401, "unauthorized", "wrong");
    assert_eq!(outcome(server.post_as("key-a", "/v1/detect", &sent)), (false, Value::Null));
    assert_eq!(outcome(server.post_as("key-a", "/v1/detect", &sent)), (true, json!("rate_limited")));
}
