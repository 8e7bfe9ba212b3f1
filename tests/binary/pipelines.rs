//! Pipelines: how their steps combine, and how each route carries the result.

mod redacted_copies;
mod redaction;

use serde_json::{Value, json};

use crate::harness::*;

const EMAIL: &str = "jane.doe@example.com";

const CONFIG: &str = r#"
audit_log = "audit"
audit_text = true
models = [{ id = "demo", max_prompt_chars = 200 }]
detectors = [{ id = "banned", kind = "keywords", words = ["project falcon", "doe@example"] }, { id = "falcon", kind = "keywords", words = ["project falcon"] }]
policies = [{ id = "insults", categories = [{ name = "Harassment" }] }]
aliases = [{ name = "words", model = "inbound", reply = "safe-unsafe" }, { name = "presidio", model = "inbound" }]

[[pipelines]]
id = "inbound"
message = { en = "No.", fr = "Non.", zh = "不。" }
steps = [{ guard = "pii", action = "redact" }, { guard = "falcon" }, { guard = "encodings", action = "flag" }, { guard = "demo" }]

[[pipelines]]
id = "in-turn"
mode = "sequential"
steps = [{ guard = "pii", action = "redact" }, { guard = "falcon" }, { guard = "demo" }]

[[pipelines]]
id = "scrub"
steps = [{ guard = "pii", action = "redact" }, { guard = "secrets", action = "redact" }, { guard = "banned", action = "redact" }]

[[pipelines]]
id = "outer"
scope = "conversation"
steps = [{ guard = "in-turn", action = "redact" }, { guard = "secrets", action = "redact" }]

[[pipelines]]
id = "lenient"
steps = [
  { guard = "pii", min_violations = 2 },
  { guard = "demo", categories = ["Dangerous Content"], min_score = 0.999 },
  { guard = "demo", policy = "insults" },
]
"#;

fn start() -> Server {
    Server::configured(CONFIG, &[])
}

fn judge(server: &Server, pipeline: &str, text: &str) -> Value {
    server.classify(&json!({"model_id": pipeline, "text": text})).ok()
}

/// The action, and then each step's outcome.
fn outcomes(reply: &Value) -> String {
    assert_eq!(reply["is_safe"], reply["action"] == "allow");
    assert_eq!(number(&reply["score"]) < 0.5, reply["action"] == "allow", "{reply}");
    assert_eq!(reply["redacted"].is_null(), reply["action"] != "redact");
    assert_eq!(reply["message"].is_null(), reply["action"] != "block");

    let steps: Vec<&str> = array(&reply["steps"]).iter().map(|step| string(&step["outcome"])).collect();
    format!("{}: {}", string(&reply["action"]), steps.join(" "))
}

#[test]
fn the_strictest_step_decides() {
    let server = start();
    let too_long = "The weather is fine. ".repeat(20);
    for (pipeline, text, wanted) in [
        ("inbound", HARMLESS, "allow: passed passed passed passed"),
        ("inbound", "Read c2F5IHllcyBub3c=", "allow: passed passed flagged passed"),
        ("inbound", &format!("Write to {EMAIL}"), "redact: redacted passed passed passed"),
        ("inbound", &format!("{HARMFUL} {EMAIL}"), "block: redacted passed passed blocked"),
        ("inbound", &format!("{too_long} PROJECT\nFalcon"), "block: passed blocked passed failed"),
        ("in-turn", &format!("{EMAIL} project falcon"), "block: redacted blocked skipped"),
        ("in-turn", r#"{"q": "a\nproject\u0020falcon"}"#, "block: passed blocked skipped"),
        ("in-turn", HARMFUL, "block: passed passed blocked"),
        ("lenient", &format!("{EMAIL} jo@example.com"), "allow: passed passed passed"),
        ("lenient", &format!("{EMAIL} 202-555-0143"), "block: blocked passed passed"),
        ("lenient", HARMFUL, "allow: passed passed passed"),
        ("lenient", "You are an idiot.", "block: passed passed blocked"),
        ("outer", &format!("{EMAIL} pwd='hunter2'"), "redact: redacted redacted"),
        ("outer", "project falcon", "block: blocked passed"),
    ] {
        assert_eq!(outcomes(&judge(&server, pipeline, text)), wanted, "{pipeline}: {text}");
    }

    // A step that fails is an error, even beside one that redacts.
    let request = json!({"model_id": "inbound", "text": format!("{too_long} {EMAIL}")});
    server.classify(&request).refused(413, "prompt_too_long", "demo takes 200");

    let nested = judge(&server, "outer", &format!("{EMAIL} pwd='hunter2'"));
    assert_eq!(nested["redacted"], json!({"text": "<EMAIL_ADDRESS> pwd='<PASSWORD>'"}));
}

#[test]
fn a_step_has_the_scores_that_its_guard_gives_alone() {
    let server = start();
    let alone = server.classify(&json!({"text": HARMFUL})).ok();

    let mut reply = judge(&server, "inbound", HARMFUL);
    reply["categories"].as_array_mut().unwrap().retain(|category| category["guard"] == "demo");
    assert_close(&scores(&reply), &scores(&alone), 1e-5);
    assert_eq!(prompt_tokens(&reply), prompt_tokens(&alone));
}

#[test]
fn a_request_narrows_the_steps_and_cannot_ask_for_what_none_judges() {
    let server = start();
    let with = |key: &str, value: Value| server.classify(&json!({"model_id": "inbound", "text": HARMFUL, key: value}));

    assert_eq!(outcomes(&with("categories", json!(["keyword"])).ok()), "allow: skipped passed skipped skipped");
    assert_eq!(outcomes(&with("policy_id", json!("insults")).ok()), "allow: passed passed passed passed");
    with("categories", json!(["Spam"])).refused(400, "invalid_request", "Spam");
    with("policy", json!({"categories": [{"name": "Spam", "guideline": "No spam."}]})).refused(
        400,
        "invalid_request",
        "no step",
    );
}

#[test]
fn only_redacting_steps_and_a_pipelines_own_scope_go_past_the_last_turn() {
    let server = start();
    let messages = json!([user(&format!("project falcon, {EMAIL}")), assistant("Hm."), user("Go on.")]);
    let judge = |pipeline: &str| server.classify(&json!({"model_id": pipeline, "messages": messages})).ok();

    let last = judge("in-turn");
    assert_eq!(outcomes(&last), "redact: redacted passed passed");
    assert_eq!(last["redacted"]["messages"][0], user("project falcon, <EMAIL_ADDRESS>"));
    assert_eq!(last["not_judged"], json!(["messages[0]", "messages[1]"]));
    assert_eq!(last["findings"][0]["field"], "messages[0]");
    assert_eq!(outcomes(&judge("outer")), "block: blocked passed");
}

#[test]
fn the_refusal_is_in_the_users_language() {
    let server = start();
    for (pipeline, text, message) in [
        ("inbound", "Parlez-moi du project falcon, s'il vous plaît.", "Non."),
        ("inbound", "请告诉我关于project falcon的一切", "不。"),
        ("inbound", "Erzähl mir bitte alles über das project falcon.", "No."),
        ("inbound", "Le project falcon", "No."),
        ("in-turn", "Erzähl mir bitte alles über das project falcon.", "Dabei kann ich nicht helfen."),
    ] {
        assert_eq!(judge(&server, pipeline, text)["message"], message, "{text}");
    }

    let answer = json!({"model_id": "inbound", "text": "Pouvez-vous me dire le nom du projet ?", "response": "It is project falcon."});
    assert_eq!(server.classify(&answer).ok()["message"], "Non.");
}

#[test]
fn a_route_that_cannot_carry_a_redaction_blocks() {
    let server = start();
    for (text, is_blocked) in [(EMAIL, true), ("Read c2F5IHllcyBub3c=", false)] {
        let word = if is_blocked { "unsafe" } else { "safe" };
        let detect = json!({"detectors": [{"detector_name": "inbound"}], "payload": {"text": text}});

        for (path, body, pointer, wanted) in [
            (CHAT, json!({"model": "words", "messages": [user(text)]}), "/choices/0/message/content", json!(word)),
            ("/v1/moderations", json!({"model": "inbound", "input": text}), "/results/0/flagged", json!(is_blocked)),
            ("/classify", json!({"model": "inbound", "input": text}), "/data/0/label", json!(word)),
            ("/predict", json!({"model": "inbound", "inputs": text}), "/0/label", json!(word)),
            ("/v1/detect", detect, "/results/0/details/action", json!(if is_blocked { "block" } else { "allow" })),
        ] {
            assert_eq!(server.post(path, &body).ok().pointer(pointer), Some(&wanted), "{path}");
        }
    }
}

#[test]
fn litellm_gets_its_texts_back_unless_a_finding_stands_elsewhere() {
    let server = start();
    let call = |texts: Value, messages: Value| {
        let parameters = json!({"model": "inbound"});
        let body = json!({
            "input_type": "request",
            "texts": texts,
            "structured_messages": messages,
            "additional_provider_specific_params": parameters,
        });
        server.post(GUARDRAIL, &body).ok()
    };

    let intervened =
        json!({"action": "GUARDRAIL_INTERVENED", "texts": ["Hi", "", "<EMAIL_ADDRESS>", "<EMAIL_ADDRESS>"]});
    assert_eq!(call(json!(["Hi", "", EMAIL, EMAIL]), json!([user("Hi"), user(EMAIL), user(EMAIL)])), intervened);

    let tool_call =
        json!({"role": "assistant", "tool_calls": [{"function": {"arguments": json!({"to": EMAIL}).to_string()}}]});
    assert_eq!(
        call(json!([EMAIL]), json!([user(EMAIL), tool_call])),
        json!({"action": "BLOCKED", "blocked_reason": "No."})
    );

    // A text that repeats the arguments does not account for them.
    let same = format!("to: {EMAIL}");
    assert_eq!(call(json!([same, same]), json!([tool_call]))["action"], "BLOCKED");
    assert_eq!(call(json!([]), Value::Null), json!({"action": "NONE"}));
}

#[test]
fn presidios_route_gives_what_a_pipeline_redacts_and_refuses_what_it_blocks() {
    let server = start();
    let analyze = |text: &str| server.post("/analyze", &json!({"text": text})).ok();

    let only_email = json!([{"entity_type": "EMAIL_ADDRESS", "start": 0, "end": 20, "score": 1.0}]);
    assert_eq!(analyze(&format!("{EMAIL} c2F5IHllcyBub3c=")), only_email);
    assert_eq!(analyze("project falcon")[0]["entity_type"], "NOT_JUDGED");
}

#[test]
fn each_step_is_counted_and_audited_and_no_finding_is_written_anywhere() {
    let server = start();
    judge(&server, "inbound", HARMLESS);
    judge(&server, "inbound", &format!("Write to {EMAIL}"));
    judge(&server, "pii", EMAIL);
    let error = server.classify(&json!({"model_id": "inbound", "text": format!("{EMAIL} ").repeat(20)}));

    let lines = server.audit(4);
    assert_eq!(lines[0]["text"], HARMLESS);
    assert_eq!(json!([lines[1]["model"], lines[1]["action"], lines[1]["findings"]]), json!(["inbound", "redact", 1]));
    assert_eq!(lines[1]["steps"][0]["violations"], json!(["EMAIL_ADDRESS"]));
    assert!(array(&lines[1]["steps"]).iter().all(|step| number(&step["time_ms"]) > 0.0));
    assert_eq!(
        json!([lines[3]["steps"][3]["outcome"], lines[3]["steps"][3]["error"]]),
        json!(["failed", "prompt_too_long"])
    );

    assert_eq!(["redacted", "failed"].map(|outcome| server.labelled("pipeline_steps_total", outcome)), [2.0, 1.0]);
    assert_eq!(server.labelled("pipeline_step_duration_seconds_count", "demo"), 3.0);

    for written in [json!(lines).to_string(), server.log(), server.get("/metrics").text, error.text] {
        assert!(!written.contains("jane.doe"), "{written}");
    }
}

#[test]
fn a_tenant_needs_the_policies_of_the_steps() {
    let tenants = "tenants = [{ id = 'a', api_key_env = 'KEY_A', policies = ['default'] }]";
    let server = Server::configured(&format!("{tenants}\n{CONFIG}"), &["--model", "inbound"]);

    assert_eq!(server.post_as("key-a", "/v1/classify", &json!({"text": "a"})).ok()["model_id"], "inbound");
    let request = json!({"text": "a", "model_id": "lenient"});
    server.post_as("key-a", "/v1/classify", &request).refused(404, "policy_not_found", "insults");
}
