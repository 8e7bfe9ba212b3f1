//! Redaction leaves nothing of a finding, and changes nothing else.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, TestRng, TestRunner};
use serde_json::{Value, json};

use super::{EMAIL, outcomes, start};
use crate::harness::*;

/// Pieces of text, each with what it must become. The address holds a banned phrase too, and the phrase overlaps the next.
const PIECES: [(&str, &str); 14] = [
    (EMAIL, "<EMAIL_ADDRESS>"),
    ("4111 1111 1111 1111", "<CREDIT_CARD>"),
    ("+44 20 7946 0958", "<PHONE_NUMBER>"),
    ("４１１１\u{200b}111111111111", "<CREDIT_CARD>"),
    ("PROJECT\u{a0} Falcon", "<KEYWORD>"),
    ("project falcon@example.org", "<KEYWORD>"),
    ("pwd='h\u{fc}nter2'", "pwd='<PASSWORD>'"),
    ("👨‍👩‍👧", "👨‍👩‍👧"),
    ("e\u{301}\u{323}", "e\u{301}\u{323}"),
    ("𝐀ﷺİß", "𝐀ﷺİß"),
    ("漢字", "漢字"),
    ("<EMAIL_ADDRESS>", "<EMAIL_ADDRESS>"),
    ("\"quoted\" \\", "\"quoted\" \\"),
    ("plain words", "plain words"),
];

/// A text, and what it must become.
fn text() -> impl Strategy<Value = (String, String)> {
    let piece = (select(&PIECES[..]), select(&[", ", ";\n", " 😀 ", " |\t"][..]));
    prop::collection::vec(piece, 1..8).prop_map(|pieces| {
        pieces.into_iter().map(|((sent, redacted), gap)| (format!("{sent}{gap}"), format!("{redacted}{gap}"))).unzip()
    })
}

/// A request of each shape around two texts.
fn request(shape: usize, first: &str, second: &str) -> Value {
    let arguments = json!({"a": first, "b": [second, 1.5]});
    let parts = json!([{"type": "text", "text": first}, {"type": "text", "text": second}]);
    let call =
        json!({"id": "call_1", "type": "function", "function": {"name": "send", "arguments": arguments.to_string()}});

    match shape {
        0 => json!({"text": first, "response": second}),
        1 => json!({"messages": [{"role": "system", "content": first}, assistant(second), user("Go on.")]}),
        2 => json!({"messages": [{"role": "user", "content": parts, "note": first}]}),
        3 => json!({"messages": [{"role": "assistant", "content": null, "tool_calls": [call]}]}),
        _ => {
            json!({"messages": [{"role": "assistant", "content": [{"type": "tool_use", "name": "send", "input": arguments}]}]})
        }
    }
}

/// The text with the reply's findings in `field` replaced, by their offsets alone.
fn by_offsets(text: &str, reply: &Value, field: &str) -> String {
    let mut characters: Vec<String> = text.chars().map(String::from).collect();
    let mut covered = 0;
    for finding in array(&reply["findings"]).iter().filter(|finding| finding["field"] == field) {
        let (start, end) = (integer(&finding["start"]) as usize, integer(&finding["end"]) as usize);
        characters[start.max(covered).min(end)..end].fill(String::new());
        if start >= covered {
            characters[start] = format!("<{}>", string(&finding["category"]));
        }
        covered = covered.max(end);
    }
    characters.concat()
}

#[test]
fn exactly_the_findings_are_replaced_in_every_shape_of_request() {
    let server = start();
    let config = Config { cases: 400, failure_persistence: None, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config.clone(), TestRng::deterministic_rng(config.rng_algorithm));

    let result = runner.run(&(0..5_usize, text(), text()), |(shape, first, second)| {
        let sent = request(shape, &first.0, &second.0);
        let wanted = request(shape, &first.1, &second.1);

        let mut body = sent.clone();
        body["model_id"] = "scrub".into();
        let reply = server.classify(&body).ok();
        prop_assert_eq!(&reply["action"], if sent == wanted { "allow" } else { "redact" });
        prop_assert_eq!(reply.get("redacted").unwrap_or(&sent), &wanted);

        if let Some(field) = ["response", "messages[1]"].get(shape) {
            prop_assert_eq!(by_offsets(&second.0, &reply, field), second.1);
        }
        Ok(())
    });
    result.unwrap();
}

#[test]
fn escapes_in_a_tools_arguments_are_replaced_with_what_they_spell() {
    let server = start();
    let with = |arguments: &str| json!([{"role": "assistant", "tool_calls": [{"function": {"arguments": arguments}}]}]);

    let sent = with(r#"{"body": "Caf\u00e9\njo\u0040example.com", "password": "hun\"ter"}"#);
    let reply = server.classify(&json!({"model_id": "scrub", "messages": sent})).ok();
    assert_eq!(
        reply["redacted"]["messages"],
        with(r#"{"body": "Caf\u00e9\n<EMAIL_ADDRESS>", "password": "<PASSWORD>"}"#)
    );
}

#[test]
fn what_cannot_be_rewritten_in_place_is_blocked() {
    let server = start();
    let call =
        |arguments: Value| json!([{"role": "assistant", "tool_calls": [{"function": {"arguments": arguments}}]}]);
    let parts = json!([{"type": "text", "text": "project"}, {"type": "text", "text": "falcon"}]);

    for mut request in [
        json!({"messages": call(json!(r#"{"card": 4111111111111111}"#))}),
        json!({"messages": call(json!({"card": 4_111_111_111_111_111_u64}))}),
        json!({"messages": call(json!({EMAIL: true}))}),
        json!({"messages": [{"role": "user", "content": parts}]}),
        json!({"text": EMAIL, "tools": [{"description": EMAIL}]}),
        json!({"text": "jo@example.com ".repeat(1001)}),
    ] {
        request["model_id"] = "scrub".into();
        let reply = server.classify(&request).ok();
        assert!(outcomes(&reply).starts_with("block") && !reply.to_string().contains(EMAIL), "{request}");
    }
}
