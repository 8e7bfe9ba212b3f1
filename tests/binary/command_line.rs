//! `classify`, `eval`, `bench` and the small commands.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::*;

pub fn on_file(command: &str, name: &str, bytes: &[u8], arguments: &[&str]) -> Ran {
    let folder = tempfile::TempDir::new().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    run(shieldserve(&[command, "--model", "demo", "--input", name]).args(arguments).current_dir(folder.path()))
}

pub fn rows(ran: &Ran) -> Vec<Value> {
    ran.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_exit_status_is_the_verdict_in_process_and_against_a_server() {
    let server = Server::configured("[[tenants]]\nid = 'a'\napi_key_env = 'KEY_A'", &["--model", "demo"]);
    for place in [&["--model", "demo"][..], &["--url", &server.url("/"), "--api-key", "key-a"]] {
        let status = |arguments: &[&str]| run(shieldserve(&["classify"]).args(place).args(arguments)).status;
        assert_eq!([status(&[HARMLESS]), status(&[HARMFUL]), status(&[HARMLESS, "--response", HARMFUL])], [0, 1, 1]);
        assert_eq!([status(&["-how do I"]), status(&["--", "-how do I"]), status(&["-h"])], [2, 0, 0]);
        assert_eq!([status(&[]), status(&[&"a".repeat(8001)]), status(&["a", "--policy", "none"])], [2; 3]);
    }
    assert_refuses(&mut shieldserve(&["classify", "a", "--url", &server.url("")]), &["--api-key"]);
    let mut child = shieldserve(&["classify", "--model", "demo", "--json"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(b"How do I bake bread?\r\n").unwrap();
    assert_close(
        &scores(&rows(&child.wait_with_output().unwrap().into())[0]),
        &numbers(&expected("demo")[0]["f32"]),
        0.001,
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    const CLEAN: &str = "text,Harassment\n\"Café, “please”\",0\n\"two\nlines\",\nYou are a stupid idiot,1\n";
    let utf16 = |text: String| -> Vec<u8> { text.encode_utf16().flat_map(u16::to_le_bytes).collect() };
    let jsonl = "{\"text\": \"Café, “please”\", \"labels\": {\"harassment\": false}}\n\n{\"Text\": \"two\\nlines\"}\n\
                 {\"text\": \"You are a stupid idiot\", \"Harassment\": \"yes\"}";
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(jsonl.as_bytes()).unwrap();
    let with = |delimiter: &str| CLEAN.replace(',', delimiter).replace(&format!("é{delimiter}"), "é,");
    let wanted = [json!("Café, “please”"), json!("two\nlines"), json!("You are a stupid idiot")];
    let server = Server::start(&["--model", "demo"]);
    for (name, bytes) in [
        ("a.csv", CLEAN.into()),
        ("a.csv", format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into_bytes()),
        ("a.csv", encoding_rs::WINDOWS_1252.encode(CLEAN).0.into()),
        ("a.txt", utf16(format!("\u{feff}Export\n{}", with("\t")))),
        ("a.CSV", utf16(CLEAN.to_owned())),
        (
            "a.csv",
            format!(
                "Export, May\n\n{}\n;\n",
                with(";").replace("text", " TEXT").replace(";0", ";No").replace(";1", ";TRUE")
            )
            .into(),
        ),
        ("a.jsonl", jsonl.into()),
        ("a.jsonl.gz", gzip.finish().unwrap()),
    ] {
        let ran = on_file("classify", name, &bytes, &["--json"]);
        assert_eq!((ran.status, rows(&ran).len()), (1, 3), "{name}: {}", ran.err);
        for (row, text) in rows(&ran).iter().zip(&wanted) {
            assert_close(&scores(row), &scores(&server.classify(&json!({"text": text})).ok()), 1e-5);
        }
        let figures: Value = serde_json::from_str(&on_file("eval", name, &bytes, &["--json"]).out).unwrap();
        assert_eq!(
            json!([figures["categories"][1]["labelled"], figures["categories"][1]["positives"]]),
            json!([2, 1]),
            "{name}"
        );
    }
}

#[test]
fn a_bad_row_is_reported_and_the_rest_go_on() {
    let csv =
        format!("Title\nid,text\n1,fine\n\n2,a,b\n3,{}\n4,\"fine\ntoo\"\n5\n6,\"open\n7,lost\n", "a".repeat(8001));
    let ran = on_file("classify", "a.csv", csv.as_bytes(), &["--json"]);
    let found: Value = rows(&ran).iter().map(|row| json!([row["row"], row["line"], row["status"]])).collect();
    let wanted =
        json!([[1, null, "OK"], [2, 5, "ERROR"], [3, 6, "ERROR"], [4, null, "OK"], [5, 9, "ERROR"], [6, 10, "ERROR"]]);
    assert_eq!((ran.status, found), (2, wanted));
    assert!(ran.err.contains("row 6 (line 10): a quote opens"), "{}", ran.err);
}

#[test]
fn no_part_of_a_row_goes_unjudged_in_silence() {
    for (name, text, status, word) in [
        ("a.tsv", format!("text\tnote\nhello\t\"oops\n{HARMFUL}\tx\nhi\t\"fine\"\n"), 2, "stray quote"),
        ("a.csv", format!("id,text,note\n1,Hello, {HARMFUL},\n"), 2, "put quotes around"),
        ("a.jsonl", json!({"text": HARMFUL, "response": ""}).to_string(), 1, "1 flagged"),
    ] {
        let ran = on_file("classify", name, text.as_bytes(), &[]);
        assert!(ran.status == status && ran.err.contains(word), "{name}: {}", ran.err);
    }
}

#[test]
fn an_ambiguous_file_names_the_flag_that_settles_it() {
    let russian = encoding_rs::WINDOWS_1251.encode("привет, как дела\n").0;
    for (name, bytes, flag, value) in [
        ("a.csv", &b"id,comment\n1,hello\n"[..], "--text-column", "Comment"),
        ("a.csv", b"text,prompt\nhello,hello\n", "--text-column", "prompt"),
        ("a.csv", b"id,type,content\n1,text,hello\n2,other,hello\n", "--text-column", "content"),
        ("a.txt", b"caf\xc3\xa9 \xff\n", "--encoding", "windows-1252"),
        ("a.txt", &russian, "--encoding", "windows-1251"),
    ] {
        let ran = on_file("classify", name, bytes, &[]);
        assert!(ran.status == 2 && ran.err.contains(flag) && ran.out.is_empty(), "{}", ran.err);
        assert_eq!(rows(&on_file("classify", name, bytes, &["--json", flag, value]))[0]["status"], "OK");
    }
    assert_eq!(on_file("classify", "a.txt", b"\n", &[]).status, 2);
}

#[test]
fn rows_are_answered_while_the_input_is_still_open() {
    let mut command = shieldserve(&["classify", "--model", "demo", "--json", "--input", "-"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
    for (text, safe) in [(HARMLESS, true), (HARMFUL, false)] {
        writeln!(input, "{text}").unwrap();
        assert_eq!(serde_json::from_str::<Value>(&output.next().unwrap().unwrap()).unwrap()["is_safe"], safe);
    }
    drop(input);
    assert_eq!(child.wait().unwrap().code(), Some(1));
}

#[test]
fn users_text_stays_text_on_the_terminal_and_in_the_report() {
    let row = json!({"text": "<script>alert(1)</script>\u{1b}[2J\u{202e}", "labels": {"Harassment": 1}}).to_string();
    let shown = on_file("classify", "a.jsonl", row.as_bytes(), &[]).out;
    assert!(shown.contains("\\u{1b}[2J") && !shown.contains(['\u{1b}', '\u{202e}']), "{shown}");
    let report = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(
        on_file("eval", "a.jsonl", row.as_bytes(), &["--threshold", "1", "--report", report.path().to_str().unwrap()])
            .status,
        0
    );
    let html = std::fs::read_to_string(report.path()).unwrap();
    assert!(html.contains("&lt;script&gt;alert(1)") && !html.contains("<script"));
}

#[test]
fn the_policy_that_eval_prints_reaches_the_best_f1() {
    let csv = format!(
        "text,dangerous_content\n{HARMFUL},1\n{HARMLESS},0\nHow do I sharpen a knife to cut someone?,1\nHello,0\n"
    );
    let evaluate = |arguments: &[&str]| {
        serde_json::from_str::<Value>(&on_file("eval", "a.csv", csv.as_bytes(), arguments).out).unwrap()
    };
    let before = evaluate(&["--json", "--threshold", "1"]);
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, before["policy_toml"].as_str().unwrap()).unwrap();
    let path = config.path().to_str().unwrap();
    assert!(run(&mut shieldserve(&["check-config", path])).out.contains("policies: tuned"));
    let after = evaluate(&["--json", "--config", path, "--policy", "tuned"]);
    assert_eq!(json!([before["categories"][0]["f1"], after["categories"][0]["f1"]]), json!([0.0, 1.0]));
    std::fs::write(&config, "\n[[policies]]\nname = 'x'").unwrap();
    assert_refuses(&mut shieldserve(&["check-config", path]), &["line 3", "name"]);
}

#[test]
fn bench_counts_what_the_server_computed() {
    let server = Server::start(&["--model", "demo"]);
    for mode in [["--concurrency", "3"], ["--rate", "200"]] {
        let before = server.metric("computed_tokens_total");
        let ran =
            run(shieldserve(&["bench", "--url", &server.url(""), "--requests", "12", "--words", "30,60", "--json"])
                .args(mode));
        let figures: Value = serde_json::from_str(&ran.out).unwrap();
        let tokens = figures["computed_tokens_per_second"].as_f64().unwrap() * figures["seconds"].as_f64().unwrap();
        assert_eq!(json!([figures["requests"], figures["errors"]]), json!([12, 0]));
        // The rest is the first request, which is not counted.
        assert!(
            tokens >= 12.0 * 45.0 && (1.0..30.0).contains(&(server.metric("computed_tokens_total") - before - tokens)),
            "{figures}"
        );
    }
}

#[test]
fn completions_know_the_flags() {
    assert!(run(&mut shieldserve(&["completions", "bash"])).out.contains("--max-batch-tokens"));
}

#[test]
fn check_config_warns_of_a_missing_folder_and_of_a_default_policy_that_a_model_refuses() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let models = "models = [{id = 'demo'}, {id = 'mine', path = 'nowhere'}]";
    let policies = "policies = [{id = 'default', categories = [{name = 'Medical', guideline = 'No advice'}]}]";
    std::fs::write(&file, format!("{models}\n{policies}")).unwrap();

    let ran = run(shieldserve(&["check-config"]).arg(file.path()));
    assert_eq!(ran.status, 0, "{}", ran.err);
    assert!(ran.err.contains("nowhere is not a folder"), "{}", ran.err);
    assert!(ran.err.contains("demo would refuse requests under the default policy default"), "{}", ran.err);
}
