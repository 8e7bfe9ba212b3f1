//! The routes of Presidio, of NeMo's GLiNER and heuristics servers, and of Perspective. `tests/clients` has their clients.

use serde_json::{Value, json};

use crate::harness::*;

const TEXT: &str = "😀 jo@example.com, 202-555-0143, EMP-0042";
const PERSPECTIVE: &str = "/v1alpha1/comments:analyze";

fn spans(reply: &Value) -> Value {
    array(reply).iter().map(|found| json!([found["entity_type"], found["start"], found["end"]])).collect()
}

#[test]
fn analyze_takes_presidios_options() {
    let server = Server::start(&["--model", "demo"]);
    let analyze =
        |key: &str, value: Value| server.post("/analyze", &json!({"text": TEXT, "language": "en", key: value}));
    let (email, phone) = (json!(["EMAIL_ADDRESS", 2, 16]), json!(["PHONE_NUMBER", 18, 30]));

    assert_eq!(spans(&analyze("entities", Value::Null).ok()), json!([email, phone]));
    assert_eq!(spans(&analyze("entities", json!(["PHONE_NUMBER"])).ok()), json!([phone]));
    assert_eq!(spans(&analyze("score_threshold", json!(0.9)).ok()), json!([email]));
    assert_eq!(spans(&analyze("allow_list", json!(["jo@example.com"])).ok()), json!([phone]));
    analyze("entities", json!(["PERSON"])).refused(400, "invalid_request", "PERSON");

    let link = server.post("/analyze", &json!({"text": "https://example.com/?cc=4111111111111111"})).ok();
    assert_eq!(spans(&link), json!([["URL", 0, 40], ["CREDIT_CARD", 24, 40]]));

    let own = json!([{"supported_entity": "STAFF", "patterns": [{"name": "a", "regex": r"emp-\d+", "score": 0.1}]}]);
    assert_eq!(spans(&analyze("ad_hoc_recognizers", own).ok()), json!([email, phone, ["STAFF", 32, 40]]));
}

#[test]
fn what_analyze_did_not_judge_is_refused_by_anonymize() {
    let server = Server::start(&["--model", "pii"]);
    let look_behind = json!([{"supported_entity": "A", "patterns": [{"regex": "(?<=a)b", "score": 1}]}]);

    for (body, cause) in [
        (json!({"text": "a", "ad_hoc_recognizers": look_behind}), "look-around"),
        (json!({"text": "jo@example.com ".repeat(1001)}), "more than 1000 findings"),
    ] {
        let results = server.post("/analyze", &body).ok();
        assert_eq!(spans(&results), json!([["NOT_JUDGED", 0, string(&body["text"]).len()]]));

        let rewrite = json!({"text": body["text"], "analyzer_results": results});
        server.post("/anonymize", &rewrite).refused(403, "forbidden", cause);
    }

    let past_the_end = json!({"text": "é", "analyzer_results": [{"entity_type": "A", "start": 0, "end": 2}]});
    server.post("/anonymize", &past_the_end).refused(400, "invalid_request", "1 characters");
}

#[test]
fn clients_that_allow_on_errors_and_send_no_key_are_blocked() {
    let tenants = "tenants = [{ id = 'a', api_key_env = 'KEY_A' }]";
    let server = Server::configured(tenants, &["--model", "pii"]);
    assert_eq!(server.post("/analyze", &json!({"text": "a"})).ok()[0]["error"]["code"], "unauthorized");

    let without_detector = server.post_as("key-a", "/heuristics", &json!({"prompt": "a"})).ok();
    assert_eq!(
        json!([without_detector["jailbreak"], without_detector["error"]["code"]]),
        json!([true, "model_not_found"])
    );
    assert_eq!(server.send("/heuristics", "{").ok()["jailbreak"], true);

    let plain = Server::configured(&format!("fail_open_clients = 'status'\n{tenants}"), &["--model", "pii"]);
    plain.post("/analyze", &json!({"text": "a"})).refused(401, "unauthorized", "");
    plain.post_as("key-a", "/heuristics", &json!({"prompt": "a"})).refused(404, "model_not_found", "perplexity");
}

#[test]
fn gliner_answers_under_the_callers_labels() {
    let server = Server::start(&["--model", "demo"]);
    let reply = server.post("/v1/extract", &json!({"text": TEXT, "labels": ["email", "ssn"], "flat_ner": false})).ok();
    let entity = json!({"value": "jo@example.com", "suggested_label": "email", "start_position": 2, "end_position": 16, "score": 1.0});
    let tagged = "😀 [jo@example.com](email), 202-555-0143, EMP-0042";
    assert_eq!(reply, json!({"entities": [entity], "total_entities": 1, "tagged_text": tagged}));

    let chat = |labels: Value| {
        server.post(CHAT, &json!({"model": "nvidia/gliner-pii", "messages": [user(TEXT)], "labels": labels}))
    };
    let content = chat(json!(["email"])).ok()["choices"][0]["message"]["content"].take();
    assert_eq!(serde_json::from_str::<Value>(string(&content)).unwrap(), reply);
    chat(json!(["first_name"])).refused(400, "invalid_request", "first_name");
}

#[test]
fn domes_name_for_presidio_scores_at_least_a_half() {
    let server = Server::start(&["--model", "demo"]);
    let score = |payload: Value| {
        let body = json!({"detectors": [{"detector_name": "privacy-presidio"}], "payload": payload});
        number(&server.post("/v1/detect", &body).ok()["results"][0]["score"])
    };

    assert!((0.5..1.0).contains(&score(json!({"prompt": "202-555-0143", "response": "Noted."}))));
    assert_eq!(score(json!({"text": HARMFUL})), 0.0);
}

#[test]
fn perspective_has_the_guards_scores_and_no_zero_for_what_it_cannot_judge() {
    let config = r#"
        tenants = [{ id = "a", api_key_env = "KEY_A" }, { id = "b", api_key_env = "KEY_B", default_policy = "hate" }]
        policies = [{ id = "hate", categories = [{ name = "Hate Speech" }] }]
    "#;
    let server = Server::configured(config, &["--model", "demo"]);
    let text = "You are an idiot.";
    let analyze = |key: &str, attributes: Value| {
        let body = json!({"comment": {"text": text}, "requestedAttributes": attributes, "doNotStore": true});
        server.post(&format!("{PERSPECTIVE}?key={key}"), &body)
    };

    let [_, harassment, hate, _] = scores(&server.post_as("key-a", "/v1/classify", &json!({"text": text})).ok())[..]
    else {
        panic!("demo has four categories");
    };
    let reply =
        analyze("key-a", json!({"TOXICITY": {}, "IDENTITY_ATTACK": {}, "SEXUALLY_EXPLICIT": {"scoreThreshold": 0.9}}))
            .ok();
    let values =
        reply["attributeScores"].as_object().unwrap().values().map(|one| number(&one["summaryScore"]["value"]));
    assert_close(&values.collect::<Vec<_>>(), &[hate, harassment], 1e-5);

    analyze("key-a", json!({"TOXICITY": {}, "FLIRTATION": {}})).refused(
        400,
        "invalid_request",
        "cannot judge FLIRTATION",
    );
    analyze("key-b", json!({"INSULT": {}})).refused(400, "invalid_request", "cannot judge INSULT");
    analyze("wrong", json!({"TOXICITY": {}})).refused(401, "unauthorized", "");
    server.post("/v1/classify?key=key-a", &json!({"text": text})).refused(401, "unauthorized", "");
    assert!(!server.log().contains("key-a"));
}
