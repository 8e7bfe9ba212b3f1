//! Pipelines and detectors on the command line.

use serde_json::{Value, json};

use super::CONFIG;
use crate::harness::*;

/// Runs a command on a file `name`, beside the configuration. It returns what that printed, and the file `copy`.
fn on_file(arguments: &[&str], name: &str, contents: &str) -> (Ran, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("config.toml"), CONFIG).unwrap();
    std::fs::write(folder.path().join(name), contents).unwrap();

    let ran = run(shieldserve(arguments).args(["--config", "config.toml", "--input", name]).current_dir(&folder));
    (ran, std::fs::read_to_string(folder.path().join("copy")).unwrap_or_default())
}

#[test]
fn a_copy_keeps_its_format_and_all_but_the_findings() {
    for (name, sent, wanted) in [
        ("a.txt", "😀 jo@example.com!\n\nHello\n", "😀 <EMAIL_ADDRESS>!\n\nHello\n"),
        (
            "a.csv",
            "ID;Prompt;Response\n007;\"Mail; jo@example.com\";Call 202-555-0143\n2;Hello;\n",
            "ID;Prompt;Response\n007;\"Mail; <EMAIL_ADDRESS>\";Call <PHONE_NUMBER>\n2;Hello;\n",
        ),
        (
            "a.jsonl",
            "{\"z\": 1.0e2, \"Text\": \"jo\\u0040example.com\", \"a\": null}\n\"jo@example.com\"\n",
            "{\"z\": 1.0e2, \"Text\": \"<EMAIL_ADDRESS>\", \"a\": null}\n\"<EMAIL_ADDRESS>\"\n",
        ),
    ] {
        for guard in ["pii", "scrub"] {
            let (ran, copy) = on_file(&["classify", "--model", guard, "--redacted", "copy"], name, sent);
            assert_eq!((ran.status, &*copy), (1, wanted), "{guard}: {}", ran.err);
            assert!(ran.out.contains("EMAIL_ADDRESS  1.000  text[") && !ran.out.contains("jo@"), "{}", ran.out);
        }
    }
}

#[test]
fn a_copy_of_a_conversation_has_no_finding_in_any_turn() {
    let row = |address: &str, last: Value| json!({"prompt": address, "messages": [user(&format!("Mail {address}")), assistant("Hello"), last]});
    let in_parts = |address: &str| json!({"role": "user", "content": [{"type": "text", "text": address}]});
    let sent = row("jo@example.com", in_parts("jo@example.com")).to_string();

    // Only a pipeline can rewrite a message that is more than one string.
    for (guard, last) in [("scrub", in_parts("<EMAIL_ADDRESS>")), ("pii", user("<BLOCKED>"))] {
        let (ran, copy) = on_file(&["classify", "--model", guard, "--redacted", "copy"], "a.jsonl", &sent);
        assert_eq!(serde_json::from_str::<Value>(&copy).expect(&ran.err), row("<EMAIL_ADDRESS>", last));
    }
}

#[test]
fn a_copy_keeps_the_form_of_its_turns_and_blocks_a_finding_beside_the_content() {
    let row = |address: &str, named: Value| json!({"conversations": [{"from": "human", "value": address}], "completion": ["Hi", address], "messages": [named]});
    let named = json!({"role": "user", "name": "jo@example.com", "content": "Tell me about the weather."});
    let sent = row("jo@example.com", named).to_string();

    let (ran, copy) = on_file(&["classify", "--model", "pii", "--redacted", "copy"], "a.jsonl", &sent);
    assert_eq!(serde_json::from_str::<Value>(&copy).expect(&ran.err), row("<EMAIL_ADDRESS>", user("<BLOCKED>")));
}

#[test]
fn a_copy_has_nothing_of_a_row_that_was_blocked_or_not_read() {
    let rows = "{\"text\": \"project falcon\"}\n{\"text\": jo@example.com}\n{\"text\": \"Hello\"}\n";
    let (ran, copy) = on_file(&["classify", "--model", "inbound", "--redacted", "copy"], "a.jsonl", rows);
    assert_eq!((ran.status, &*copy), (2, "{\"text\": \"<BLOCKED>\"}\n\n{\"text\": \"Hello\"}\n"));
    assert!(ran.out.contains("falcon     blocked   KEYWORD") && ran.out.contains("message: No."), "{}", ran.out);

    let (ran, _) = on_file(&["classify", "--model", "pii", "--redacted", "a.txt"], "a.txt", "Hello");
    assert!(ran.status == 2 && ran.err.contains("would overwrite the input"), "{}", ran.err);
}

#[test]
fn the_lines_of_a_private_key_go_with_its_first() {
    let armour = |word: &str| format!("-----{word} PRIVATE KEY-----");
    let sent = format!("{}\nComment: mine\n{}\nAb1=\n{}\nThanks\n", armour("BEGIN"), "Ab1+".repeat(16), armour("END"));
    let (_, copy) = on_file(&["classify", "--model", "secrets", "--redacted", "copy"], "a.txt", &sent);
    assert_eq!(copy, "<PRIVATE_KEY>\n\n\n\n\nThanks\n");
}

#[test]
fn eval_measures_a_pipeline_as_one_category() {
    let rows = format!("text,Unsafe\n{HARMFUL},1\nproject falcon,1\njo@example.com,0\n{HARMLESS},0\n");
    let (ran, _) = on_file(&["eval", "--model", "inbound", "--json"], "a.csv", &rows);

    let figures: Value = serde_json::from_str(&ran.out).expect(&ran.err);
    let overall = &figures["categories"][0];
    assert_close(&[number(&overall["precision"]), number(&overall["recall"])], &[2.0 / 3.0, 1.0], 1e-9);
}
