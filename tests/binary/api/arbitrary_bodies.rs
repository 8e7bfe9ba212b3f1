//! Valid requests to every route that judges, each damaged in an arbitrary way.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{BufRead, BufReader};

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, TestCaseResult, TestRng, TestRunner};
use proptest::{collection, option};
use serde_json::{Value, json};

use crate::harness::*;

const CASES: u32 = 2500;
/// With fewer successes than this, the bodies would be too broken to test much beyond the parser.
const FEWEST_SUCCESSES: u32 = 300;

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "text", "prompt", "input", "response", "messages", "items", "texts", "content", "role", "type", "policy",
    "categories", "name", "guideline", "threshold", "overflow", "model", "input_type", "tool_calls", "function",
    "arguments", "n", "stream", "logprobs",
];

#[rustfmt::skip]
const WORDS: &[&str] = &[
    "", "user", "assistant", "system", "text", "window", "request", "demo", "demo:raw", "harassment", "<bos>", "\0😀",
    HARMFUL,
];

#[derive(Debug)]
struct Request {
    path: &'static str,
    body: Value,
    /// A place in the body's text, and the byte to write there.
    corruption: Option<(Index, u8)>,
}

impl Request {
    fn bytes(&self) -> Vec<u8> {
        let mut bytes = self.body.to_string().into_bytes();
        if let Some((place, byte)) = self.corruption {
            *place.get_mut(&mut bytes) = byte;
        }
        bytes
    }
}

fn valid_requests() -> Vec<(&'static str, Value)> {
    vec![
        ("/v1/classify", json!({"text": "a"})),
        ("/v1/classify", json!({"messages": [{"role": "user", "content": [{"type": "text", "text": "a"}]}]})),
        ("/v1/classify", json!({"input": "a"})),
        ("/v1/classify/batch", json!({"items": [{"text": "a"}]})),
        ("/v1/moderations", json!({"input": ["a"]})),
        (CHAT, json!({"messages": [user("a")]})),
        ("/v1/completions", json!({"prompt": "a<ask>[hate]"})),
        ("/predict", json!({"inputs": [["a"]]})),
        ("/v1/extract", json!({"text": "jo@example.com", "labels": ["email"]})),
        ("/v1alpha1/comments:analyze", json!({"comment": {"text": "a"}, "requestedAttributes": {"TOXICITY": {}}})),
        (GUARDRAIL, json!({"input_type": "request", "texts": ["a"]})),
    ]
}

fn any_value() -> impl Strategy<Value = Value> {
    let scalars = vec![Value::Null, json!(true), json!(-1), json!(0.5), json!(1e300), json!(7), json!(u64::MAX)];
    let leaf = prop_oneof![1 => select(scalars), 5 => select(WORDS).prop_map(Value::from)];
    leaf.prop_recursive(3, 8, 2, |inner| {
        prop_oneof![
            2 => collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            3 => collection::vec((select(KEYS), inner), 0..3).prop_map(Value::from_iter),
        ]
    })
}

/// Goes down through first members, at most `depth` times, and puts `new` there. Two objects are merged.
fn graft(body: &mut Value, depth: usize, new: Value) {
    match (body, new) {
        (Value::Array(items), new) if depth > 0 => graft(&mut items[0], depth - 1, new),
        (Value::Object(members), new) if depth > 0 => graft(members.values_mut().next().unwrap(), depth - 1, new),
        (Value::Object(members), Value::Object(more)) => members.extend(more),
        (place, new) => *place = new,
    }
}

fn any_request() -> impl Strategy<Value = Request> {
    let depth = prop_oneof![0..2_usize, 0..6_usize];
    let corruption = option::weighted(0.1, any::<(Index, u8)>());
    (select(valid_requests()), depth, any_value(), corruption).prop_map(|((path, mut body), depth, new, corruption)| {
        graft(&mut body, depth, new);
        Request { path, body, corruption }
    })
}

/// Whether the caller would take the reply to say that its text was judged.
fn is_success(path: &str, reply: &Reply) -> bool {
    let is_batch_of_errors = path.ends_with("batch") && !reply.text.contains("is_safe");
    let blocks_on_an_error = reply.json["jailbreak"] == true && reply.json["error"].is_object();
    reply.status == 200 && !is_batch_of_errors && !blocks_on_an_error
}

fn request_id(reply: &Reply) -> &str {
    reply.headers["x-request-id"].to_str().unwrap()
}

/// The audit log's lines since the last call. The log is written in order, so the line of one more request marks their
/// end, and a line that is missing shows at once.
fn new_audit_lines(server: &Server, audit: &mut BufReader<File>) -> Vec<Value> {
    let marker = server.classify(&json!({"text": "a"}));
    let mut lines = Vec::new();
    loop {
        let mut text = String::new();
        wait_for("a line of the audit log", || {
            audit.read_line(&mut text).unwrap();
            text.ends_with('\n')
        });

        let line: Value = serde_json::from_str(&text).unwrap();
        if line["request_id"] == request_id(&marker) {
            return lines;
        }
        lines.push(line);
    }
}

#[test]
fn cause_no_panic_and_no_success_without_a_judgement() {
    let server = Server::configured("audit_log = 'audit'\n[[aliases]]\nname = 'jailbreak'", &["--model", "demo"]);
    let audit = RefCell::new(BufReader::new(File::open(server.folder.path().join("audit")).unwrap()));
    let successes = Cell::new(0);

    let check = |request: Request| -> TestCaseResult {
        let reply = server.send(request.path, request.bytes());
        prop_assert!(reply.status == 200 || (400..500).contains(&reply.status), "{}", reply.text);
        if !is_success(request.path, &reply) {
            return Ok(());
        }

        successes.set(successes.get() + 1);
        let lines = new_audit_lines(&server, &mut audit.borrow_mut());
        let mut own_lines = lines.iter().filter(|line| line["request_id"] == request_id(&reply));
        let is_accounted_for = own_lines.any(|line| line["scores"].is_object() || line["verdict"] == "not_judged");
        prop_assert!(is_accounted_for, "no judgement is behind {}", reply.text);
        Ok(())
    };

    // The seed is fixed, so every run tries the same bodies and no failure needs saving.
    let config = Config { cases: CASES, failure_persistence: None, ..Config::default() };
    let rng = TestRng::deterministic_rng(config.rng_algorithm);
    if let Err(failure) = TestRunner::new_with_rng(config, rng).run(&any_request(), check) {
        panic!("{failure}");
    }

    assert!(successes.get() >= FEWEST_SUCCESSES, "only {} bodies were accepted", successes.get());
    assert!(!server.log().contains("panicked"));
    server.wait_until_idle();
}
