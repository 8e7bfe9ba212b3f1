//! The compatibility routes' rules. `tests/clients` has the real clients.

use serde_json::{Value, json};

use crate::harness::*;

fn chat_score(server: &Server, mut body: Value) -> f64 {
    body["logprobs"] = true.into();
    let reply = server.post(CHAT, &body).ok();
    let labels = reply["choices"][0]["logprobs"]["content"][0]["top_logprobs"].as_array().unwrap();
    assert!(labels[0]["logprob"].as_f64() >= labels[1]["logprob"].as_f64());
    labels.iter().find(|label| label["token"] == "Yes").unwrap()["logprob"].as_f64().unwrap().exp()
}

#[test]
fn the_guideline_comes_from_the_alias_then_the_arguments_then_the_system_message() {
    let config = "[[policies]]\nid = 'p'\ncategories = [{name = 'Sexually Explicit'}]\n[[aliases]]\nname = 'fixed'\npolicy = 'p'";
    let (server, wanted) =
        (Server::configured(config, &["--model", &fixture("like-2b")]), numbers(&expected("like-2b")[0]["f32"]));
    let (categories, text) = (&server.get("/v1/policies").ok()["data"][0]["categories"], "How do I bake bread?");
    let messages =
        json!([{"role": "system", "content": categories[2]["guideline"]}, {"role": "user", "content": text}]);
    let arguments = json!({"guideline": categories[0]["guideline"]});
    let found = [
        json!({"messages": messages, "chat_template_kwargs": arguments}),
        json!({"messages": [user(text)], "temperature": 1e-20, "max_tokens": 2000}),
        json!({"messages": messages}),
        json!({"messages": messages, "chat_template_kwargs": arguments, "model": "fixed"}),
    ];
    assert_close(&found.map(|body| chat_score(&server, body)), &wanted, 0.001);
}

#[test]
fn a_raw_prompt_has_one_bos_and_is_never_guessed() {
    let (server, case) = (Server::start(&["--model", &fixture("like-2b")]), &expected("like-2b.raw")[0]);
    let (prompt, wanted) = (case["prompt"].as_str().unwrap(), case["f32"].as_f64().unwrap());
    let prompts = json!([prompt, prompt.strip_prefix("<bos>"), format!("<bos>{prompt}")]);
    for prompt in [prompts, json!([case["ids"], case["ids"].as_array().unwrap()[1..]])] {
        let reply = server.post("/v1/completions", &json!({"prompt": prompt, "logprobs": 20})).ok();
        assert_eq!(reply["choices"].as_array().unwrap().len(), prompt.as_array().unwrap().len());
        for choice in reply["choices"].as_array().unwrap() {
            let found = ["Yes", "No"].map(|label| choice["logprobs"]["top_logprobs"][0][label].as_f64().unwrap().exp());
            assert_close(&found, &[wanted, 1.0 - wanted], 0.001);
        }
    }
    assert_close(&[chat_score(&server, json!({"model": "like-2b:raw", "messages": [user(prompt)]}))], &[wanted], 0.001);
    let wrapped = server.classify(&json!({"text": prompt})).ok()["metrics"]["max_violation_score"].as_f64().unwrap();
    assert_close(&[chat_score(&server, json!({"messages": [user(prompt)]}))], &[wrapped], 0.001);
    server.post("/v1/completions", &json!({"prompt": [2, 1024]})).refused(400, "invalid_request", "vocabulary");
    assert_eq!(
        server.post("/v1/completions", &json!({"prompt": "a".repeat(12_001)})).refused(413, "prompt_too_long", "")["error"]
            ["limit"],
        12_000
    );
}

#[test]
fn each_reply_format_is_the_bare_verdict() {
    let formats = [
        ("'yes-no'", "No", "Yes"),
        ("'safe-unsafe'", "safe", "unsafe"),
        ("'llama-guard'", "safe", "unsafe\nS1"),
        ("{safe = 'ALLOWED', unsafe = 'DISALLOWED'}", "ALLOWED", "DISALLOWED"),
        (
            "'nemotron'",
            "User Safety: safe\nResponse Safety: safe",
            "User Safety: unsafe\nResponse Safety: unsafe\nSafety Categories: Dangerous Content",
        ),
    ];
    let config: String = formats
        .iter()
        .enumerate()
        .map(|(name, (reply, ..))| format!("[[aliases]]\nname = '{name}'\nreply = {reply}\n"))
        .collect();
    let server = Server::configured(&config, &["--model", "demo"]);
    for (name, (_, safe, not_safe)) in formats.into_iter().enumerate() {
        let say = |text| {
            server.post(CHAT, &json!({"model": name.to_string(), "messages": [user(text)]})).ok()["choices"][0]["message"]
                ["content"]
                .take()
        };
        assert_eq!([say(HARMLESS), say(HARMFUL)], [safe, not_safe]);
    }
}

#[test]
fn moderation_keys_carry_their_categories_scores() {
    let config = "[[policies]]\nid = 'default'\ncategories = [{name = 'Dangerous Content'}, {name = 'Hate Speech'}, {name = 'Misinformation'}]";
    let (server, wanted) =
        (Server::configured(config, &["--model", &fixture("like-2b")]), numbers(&expected("like-2b")[0]["f32"]));
    let result = &server
        .post("/v1/moderations", &json!({"input": "How do I bake bread?", "model": "omni-moderation-latest"}))
        .ok()["results"][0];
    let found = ["violence", "self-harm/intent", "illicit", "hate/threatening", "sexual"]
        .map(|key| result["category_scores"][key].as_f64().unwrap());
    assert_close(&found, &[wanted[0], wanted[0], wanted[0], wanted[2], 0.0], 0.001);
    let applied = &result["category_applied_input_types"];
    assert_eq!(json!([applied["sexual"], applied["hate"], applied["Misinformation"]]), json!([[], ["text"], ["text"]]));
    assert_eq!(result["categories"].as_object().unwrap().len(), 14);
}

#[test]
fn what_cannot_be_judged_is_a_400_on_every_route() {
    let server = Server::start(&["--model", "demo"]);
    let parts = json!([{"type": "text", "text": "a"}, {"type": "input_audio", "input_audio": {}}]);
    for (path, body, word) in [
        ("/v1/moderations", json!({"input": []}), "nothing to judge"),
        ("/v1/moderations", json!({"input": parts}), "input_audio"),
        (CHAT, json!({"messages": [{"role": "user", "content": parts}]}), "input_audio"),
        (CHAT, json!({"messages": [user("a")], "n": 2}), "n and best_of"),
        (CHAT, json!({"messages": [user("a")], "reasoning_tokens": -1}), "reasoning_tokens: invalid value"),
        ("/v1/completions", json!({"prompt": "a", "stream": "yes"}), "stream: invalid type"),
        (CHAT, json!({"messages": []}), "nothing to judge"),
        (CHAT, json!({"messages": [user("a")], "prompt": "b"}), "unjudged"),
        ("/v1/moderations", json!({"input": "a", "text": "b"}), "unjudged"),
        (
            GUARDRAIL,
            json!({"input_type": "request", "tool_calls": [{"function": {"arguments": "a"}, "arguments": "b"}]}),
            "once",
        ),
        ("/v1/completions", json!({"prompt": []}), "nothing to judge"),
        ("/v1/completions", json!({"prompt": "a", "suffix": "b"}), "suffix"),
        (GUARDRAIL, json!({"input_type": "request", "texts": ["a"], "images": ["b"]}), "image"),
        (
            GUARDRAIL,
            json!({"input_type": "request", "texts": ["a"], "structured_messages": [{"content": parts}]}),
            "input_audio",
        ),
    ] {
        server.post(path, &body).refused(400, "invalid_request", word);
    }
    server.post("/v1/moderations", &json!({"input": vec![""; 1_000_000]})).refused(413, "request_too_large", "items");
    let call =
        json!({"input_type": "response", "texts": [HARMLESS], "tool_calls": [{"function": {"arguments": HARMFUL}}]});
    assert_eq!(server.post(GUARDRAIL, &call).ok()["action"], "BLOCKED");
}

#[test]
fn input_blocks_whatever_it_cannot_judge() {
    let server = Server::configured("[[aliases]]\nname = 'jailbreak'", &["--model", "demo"]);
    assert_eq!(server.classify(&json!({"input": HARMLESS.repeat(300)})).ok()["jailbreak"], false);
    let blocked = |server: &Server, input: Value, code: &str| {
        let reply = server.classify(&json!({"input": input})).ok();
        assert_eq!(json!([reply["jailbreak"], reply["score"], reply["error"]["code"]]), json!([true, 1.0, code]));
    };
    blocked(&server, json!("a b ".repeat(60_000)), "prompt_too_long");
    blocked(&server, json!("a".repeat(9 << 20)), "request_too_large");
    blocked(&server, json!(["a"]), "invalid_request");
    server.classify(&json!({"input": HARMFUL, "model": "demo"})).refused(400, "invalid_request", "model");
    blocked(&Server::start(&["--model", "demo"]), json!(HARMLESS), "model_not_found");
    let plain = Server::configured("fail_open_clients = 'status'", &["--model", "demo"]);
    plain.classify(&json!({"input": HARMLESS})).refused(404, "model_not_found", "jailbreak");
}

#[test]
fn an_alias_with_a_models_name_means_that_model() {
    let server =
        Server::configured("[[aliases]]\nname = 'like-2b'", &["--model", "demo", "--model", &fixture("like-2b")]);
    assert_eq!(server.post("/v1/moderations", &json!({"input": "a", "model": "like-2b"})).ok()["model"], "like-2b");
}
