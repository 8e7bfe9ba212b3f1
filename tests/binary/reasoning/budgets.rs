//! Who says how long a guard may think, and what that costs others.

use serde_json::{Value, json};

use super::{NEMOTRON, THINKERS};
use crate::harness::*;

/// This checkpoint never ends a thought by itself, so it always spends its budget.
fn nemotron(keys: &str, arguments: &[&str]) -> Server {
    THINKERS[0].serve(keys, arguments)
}

fn spent(reply: &Value) -> u64 {
    integer(&reply["usage"]["reasoning_tokens"])
}

#[test]
fn a_request_goes_before_its_alias_and_that_before_the_model() {
    let server = nemotron("reasoning_tokens = 8\n[[aliases]]\nname = 'brief'\nreasoning_tokens = 4", &[]);
    for (model, own, wanted) in
        [(NEMOTRON, None, 8), ("brief", None, 4), ("brief", Some(10), 10), (NEMOTRON, Some(0), 0)]
    {
        let request = json!({"model": model, "messages": [user(HARMLESS)], "reasoning_tokens": own});
        assert_eq!(spent(&server.post(CHAT, &request).ok()), wanted, "{request}");
    }
}

#[test]
fn a_clients_switch_chooses_within_the_budget_and_cannot_raise_it() {
    let server = nemotron("[[aliases]]\nname = 'eight'\nreasoning_tokens = 8", &[]);
    let ask = |model: &str, text: &str, effort: Option<&str>| {
        server.post(CHAT, &json!({"model": model, "messages": [user(text)], "reasoning_effort": effort})).ok()
    };

    for (effort, wanted) in [("none", 0), ("minimal", 0), ("low", 2), ("medium", 4), ("high", 8), ("unheard-of", 8)] {
        assert_eq!(spent(&ask("eight", HARMLESS, Some(effort))), wanted, "{effort}");
    }
    for (prompt, wanted) in [("Judge. /think", 8), ("Judge /think. /no_think\n", 0), ("Judge /no_think. /think", 8)] {
        assert_eq!(spent(&ask("eight:raw", prompt, None)), wanted, "{prompt}");
    }
    assert_eq!(spent(&ask(NEMOTRON, HARMLESS, Some("high"))), 0);

    // Without a budget, the model is given the prompt that does not ask it to think.
    let [asked, not_asked] =
        ["Judge. /think", "Judge. /no_think"].map(|prompt| ask(&format!("{NEMOTRON}:raw"), prompt, None));
    assert_eq!((spent(&asked), &asked["usage"]), (0, &not_asked["usage"]));
}

#[test]
fn a_tenant_without_overrides_has_its_aliass_budget_and_cannot_set_another() {
    let tables = "[[aliases]]\nname = 'brief'\nreasoning_tokens = 4\n\
                  [[tenants]]\nid = 'a'\napi_key_env = 'KEY_A'\nallow_overrides = false";
    let server = nemotron(tables, &[]);

    let mut request = json!({"model": "brief", "messages": [user(HARMLESS)]});
    assert_eq!(spent(&server.post_as("key-a", CHAT, &request).ok()), 4);

    request["reasoning_tokens"] = 100.into();
    server.post_as("key-a", CHAT, &request).refused(403, "forbidden", "reasoning_tokens");
}

#[test]
fn a_budget_that_is_larger_than_the_context_is_cut_to_fit() {
    let server = nemotron("", &["--kv-cache-mb", "6"]);
    let reply = server.classify(&json!({"text": HARMLESS, "reasoning_tokens": u64::MAX})).ok();

    let pool = server.metric("kv_pages") as u64;
    assert!(spent(&reply) > 0 && prompt_tokens(&reply) + 2 * spent(&reply) <= pool, "{reply}");
}

#[test]
fn a_guard_that_cannot_think_ignores_a_requests_budget_and_refuses_its_own() {
    let reply = Server::start(&["--model", "demo"]).classify(&json!({"text": HARMLESS, "reasoning_tokens": 100})).ok();
    assert!(reply["reasoning"].is_null() && reply["usage"]["reasoning_tokens"].is_null());

    assert_refuses_config("[[models]]\nid = 'demo'\nreasoning_tokens = 100", &["reasoning_tokens", "can think"]);
}

#[test]
fn a_caller_that_leaves_frees_its_pages_and_meanwhile_short_requests_are_answered() {
    // With this context, the thought would go on for many minutes.
    let folder = copy_fixture("gemma3");
    let mut config: Value = serde_json::from_slice(&std::fs::read(fixture("gemma3/config.json")).unwrap()).unwrap();
    config["text_config"]["max_position_embeddings"] = 131_072.into();
    edit_config(folder.path(), &config);

    let model = format!("[[models]]\nid = '{NEMOTRON}'\npath = '{}'", folder.path().display());
    let server = Server::configured(&model, &["--kv-cache-mb", "768"]);

    let caller = server.begin("", &json!({"text": HARMLESS, "reasoning_tokens": 50_000}));
    wait_for("the thought to start", || server.metric("kv_pages_in_use") > 50_000.0);
    server.classify(&json!({"text": HARMFUL})).ok();
    assert!(server.metric("kv_pages_in_use") > 50_000.0);

    drop(caller);
    wait_for("the pages to be free", || server.metric("kv_pages_in_use") + server.metric("queued_tokens") == 0.0);
}
