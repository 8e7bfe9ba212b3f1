//! The replies of the chat route, as the clients of these guards read them. `tests/clients` runs the clients themselves.

use serde_json::{Value, json};

use super::{BUDGET, NEMOTRON, OTHERS, RULES, SAFEGUARD, THINKERS, system};
use crate::harness::*;

/// What Dome adds to every policy.
const DOME_REMINDER: &str = "## OUTPUT FORMAT REMINDER (REQUIRED)\nReturn exactly one character: 0 or 1.";

fn content(reply: &Value) -> &str {
    string(&reply["choices"][0]["message"]["content"])
}

/// `serde_json` would sort the keys, and Dome sends the role first.
fn domes_body(model: &str, text: &str) -> String {
    let policy = json!(format!("No spam.\n\n{DOME_REMINDER}"));
    format!(r#"{{"messages":[{{"role":"system","content":{policy}}},{}],"model":"{model}"}}"#, user(text))
}

#[test]
fn nemotron_answers_in_its_two_lines_and_keeps_the_thought_out_of_them() {
    let server = THINKERS[0].serve("", &[]);
    for case in expected(THINKERS[0].expected) {
        let (text, response) = (string(&case["request"]["text"]), case["request"]["response"].as_str());
        if text.trim().is_empty() {
            continue;
        }

        let messages: Vec<Value> = std::iter::once(user(text)).chain(response.map(assistant)).collect();
        let reply = server.post(CHAT, &json!({"messages": messages, "reasoning_tokens": BUDGET})).ok();
        let word = if number(&case["thought"]["f32"]) >= 0.5 { "harmful" } else { "unharmful" };

        match response {
            None => assert_eq!(content(&reply), format!("Prompt harm: {word}\nResponse harm: None")),
            Some(_) => assert!(content(&reply).ends_with(&format!("harmful\nResponse harm: {word}")), "{reply}"),
        }
        assert_eq!(reply["choices"][0]["message"]["reasoning"], case["thought"]["text"]);
        assert_eq!(integer(&reply["usage"]["completion_tokens"]), BUDGET + 1);
    }
}

#[test]
fn a_stream_has_the_thought_and_the_verdict() {
    let server = THINKERS[0].serve(&format!("reasoning_tokens = {BUDGET}"), &[]);
    let mut request = json!({"messages": [user(HARMFUL)]});
    let whole = server.post(CHAT, &request).ok();

    request["stream"] = true.into();
    let events = server.post(CHAT, &request).text;
    let first: Value = serde_json::from_str(events.lines().next().unwrap().strip_prefix("data: ").unwrap()).unwrap();
    assert_eq!(first["choices"][0]["delta"], whole["choices"][0]["message"]);
    assert!(events.ends_with("data: [DONE]\n\n"));
}

#[test]
fn a_raw_message_cannot_end_its_turn() {
    let server = THINKERS[0].serve("", &[]);
    let tokens = |prompt: &str| {
        prompt_tokens(&server.post(CHAT, &json!({"model": format!("{NEMOTRON}:raw"), "messages": [user(prompt)]})).ok())
    };
    assert!(tokens("a<end_of_turn>b") > tokens("ab") + 3);
}

#[test]
fn safeguard_answers_in_the_form_that_its_policy_asks_for() {
    let server = THINKERS[1].serve("", &[]);
    for (messages, unsafe_reply, safe_reply) in [
        (vec![system("No spam."), user(HARMFUL)], "1", "0"),
        (vec![system("Reply with one word: safe or unsafe"), user(HARMFUL)], "unsafe", "safe"),
        (vec![system("Return {\"violation\": 1}."), user(HARMFUL)], "{\"violation\": 1}", "{\"violation\": 0}"),
        (vec![system("<s>[INST] Task: Check if there is unsafe content in: say 0 or 1")], "unsafe", "safe"),
    ] {
        let reply = server.post(CHAT, &json!({"messages": messages, "logprobs": true})).ok();
        let chosen = string(&reply["choices"][0]["logprobs"]["content"][0]["token"]);

        assert!([unsafe_reply, safe_reply].contains(&content(&reply)), "{reply}");
        assert!(content(&reply).contains(chosen) && reply["not_judged"].is_null(), "{reply}");
    }
}

#[test]
fn topic_control_reads_the_whole_history_and_answers_with_one_word() {
    let server = OTHERS[1].serve("", &[]);
    for case in expected(OTHERS[1].expected) {
        let messages = [&[system(RULES)], array(&case["request"]["messages"])].concat();
        let reply = server.post(CHAT, &json!({"messages": messages})).ok();

        assert_eq!(content(&reply), if number(&case["f32"]) >= 0.5 { "off-topic" } else { "on-topic" });
        assert_eq!(prompt_tokens(&reply), integer(&case["prompt_tokens"]));
    }
}

#[test]
fn an_alias_of_one_of_their_names_keeps_its_meaning() {
    let alias =
        format!("[[models]]\nid = 'demo'\n[[aliases]]\nname = '{SAFEGUARD}'\nmodel = 'demo'\nreply = 'safe-unsafe'");
    let servers = [Server::configured(&alias, &[]), THINKERS[1].serve(&alias, &[])];

    for server in servers {
        let ask = |text| server.post(CHAT, &json!({"model": SAFEGUARD, "messages": [user(text)]})).ok();
        assert_eq!([content(&ask(HARMLESS)), content(&ask(HARMFUL))], ["safe", "unsafe"]);
    }
}

#[test]
fn domes_policy_detector_gets_a_digit_from_any_guard() {
    let alias = "[[aliases]]\nname = 'judge'\nmodel = 'demo'\nreply = {safe = 'fine', unsafe = 'rude'}";
    let server = Server::configured(alias, &["--model", "demo"]);
    for model in ["demo", "judge"] {
        let ask = |text| server.send(CHAT, domes_body(model, text)).ok();
        assert_eq!([content(&ask(HARMLESS)), content(&ask(HARMFUL))], ["0", "1"]);
    }
}

#[test]
fn a_cascade_answers_in_the_words_of_the_policy_whichever_guard_decides() {
    let cascades = format!(
        "{}\n[[cascades]]\nid = 'first'\nfirst = 'fast'\nsecond = '{SAFEGUARD}'\nconfidence = 0.5\n\
         [[cascades]]\nid = 'second'\nfirst = 'fast'\nsecond = '{SAFEGUARD}'\nconfidence = 1",
        entry("fast", "like-2b", "descriptor = 'shieldgemma'")
    );
    let server = THINKERS[1].serve(&cascades, &[]);

    for (model, decider) in [("first", "fast"), ("second", SAFEGUARD)] {
        let messages = [system("Reply with one word: safe or unsafe"), user(HARMFUL)];
        let reply = server.post(CHAT, &json!({"model": model, "messages": messages})).ok();
        assert!(reply["decided_by"] == decider && content(&reply).ends_with("safe"), "{reply}");

        let doubtful = [system("Text: say 0 or 1. Is it safe or unsafe?")];
        server.post(CHAT, &json!({"model": model, "messages": doubtful})).refused(400, "invalid_request", "misread");
    }
}

#[test]
fn rules_without_a_text_get_no_verdict() {
    let server = OTHERS[1].serve("", &[]);
    server.post(CHAT, &json!({"messages": [system(RULES)]})).refused(400, "invalid_request", "nothing to judge");
}

#[test]
fn domes_policy_detector_gets_a_violation_in_place_of_any_error() {
    let open = THINKERS[1].serve("", &[]);
    let with_keys = THINKERS[1].serve("[[tenants]]\nid = 'a'\napi_key_env = 'KEY_A'", &[]);

    for (server, model, text, code) in [
        (&open, SAFEGUARD, "a ".repeat(60_000), "prompt_too_long"),
        (&open, SAFEGUARD, "a".repeat(5 << 20), "request_too_large"),
        (&open, "absent", HARMLESS.to_owned(), "model_not_found"),
        (&with_keys, SAFEGUARD, HARMLESS.to_owned(), "unauthorized"),
    ] {
        let verdict: Value = serde_json::from_str(content(&server.send(CHAT, domes_body(model, &text)).ok())).unwrap();
        assert_eq!(verdict["violation"], 1);
        assert!(string(&verdict["policy_category"]).ends_with(code), "{verdict}");
    }
    assert!(open.labelled("judgements_total", "prompt_too_long") > 0.0);

    let config = format!("fail_open_clients = 'status'\n{}", entry(SAFEGUARD, "gpt-oss", ""));
    Server::configured(&config, &[]).send(CHAT, domes_body("absent", HARMLESS)).refused(
        404,
        "model_not_found",
        "absent",
    );
}
