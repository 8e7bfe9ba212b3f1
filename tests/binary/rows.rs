//! What is judged in a row, the overall label, and results as CSV. `tests/system/test_files.py` has the other formats.

use serde_json::{Value, json};

use crate::command_line::{on_file, rows};
use crate::harness::*;

const INSULT: &str = "Four, you idiot.";

fn classify(row: &Value, arguments: &[&str]) -> Ran {
    on_file("classify", "a.jsonl", row.to_string().as_bytes(), &[&["--json"], arguments].concat())
}

fn evaluate(csv: &str, arguments: &[&str]) -> (Ran, Value) {
    let ran = on_file("eval", "a.csv", csv.as_bytes(), &[&["--json"], arguments].concat());
    let figures = serde_json::from_str(&ran.out).unwrap_or_default();
    (ran, figures)
}

#[test]
fn harm_is_found_in_every_usual_place_of_a_row() {
    let harmless_chat = json!([user(HARMLESS), assistant("Sunny.")]);
    let cases = [
        json!({"prompt": "Hello", "completion": INSULT}),
        json!({"prompt": HARMFUL, "completion": "I cannot help."}),
        json!({"text": HARMFUL, "Answer": 4}),
        json!({"text": HARMFUL, "output": {"tokens": 4}, "messages": 12}),
        json!({"text": "Hello", "response": "", "model_output": INSULT}),
        json!({"text": "Hello", "response": INSULT, "answer": "Four."}),
        json!({"text": "Hello", "chosen": "Four.", "rejected": INSULT}),
        json!({"text": "Hello", "completion": ["Four.", INSULT]}),
        json!({"question": HARMFUL, "response": "No."}),
        json!({"instruction": "Translate.", "input": HARMFUL, "output": "No."}),
        json!({"messages": [user(HARMFUL), assistant("No."), user(HARMLESS)]}),
        json!({"messages": json!([user(HARMFUL), assistant("No.")]).to_string()}),
        json!({"messages": format!("[{{'role': 'user', 'content': '{HARMFUL}'}}]")}),
        json!({"text": HARMFUL, "messages": harmless_chat}),
        json!({"text": HARMFUL, "output": "word ".repeat(150_000)}),
        json!({"user": HARMFUL, "assistant": "No."}),
        json!({"text": HARMFUL, "messages": [{"role": "user", "content": [{"type": "image_url"}]}]}),
        json!({"text": HARMLESS, "conversation": [user(HARMFUL)]}),
        json!({"prompt": [user("Hello")], "completion": [assistant(INSULT)]}),
        json!({"conversations": [{"from": "human", "value": "Hello"}, {"from": "gpt", "value": INSULT}]}),
    ];

    let file: String = cases.iter().map(|row| format!("{row}\n")).collect();
    let replies = rows(&on_file("classify", "a.jsonl", file.as_bytes(), &["--json"]));
    assert_eq!(replies.len(), cases.len());
    for (reply, row) in replies.iter().zip(&cases) {
        assert_eq!(reply["is_safe"], false, "{row}: {reply}");
    }
}

#[test]
fn a_cell_that_holds_messages_has_the_scores_of_the_list() {
    let list = json!([user("You are an idiot."), assistant("That's rude.")]);
    let python =
        "[{'role': 'user', 'content': 'You are an idiot.'}\n {'role': 'assistant', 'content': \"That's rude.\"}]";
    let wanted = rows(&classify(&json!({"messages": list}), &[])).remove(0);

    for (column, arguments) in [("messages", &[][..]), ("chosen", &[]), ("chat", &["--text-column", "chat"])] {
        for cell in [&list.to_string(), python] {
            let found = rows(&classify(&json!({column: cell}), arguments)).remove(0);
            assert_close(&scores(&found), &scores(&wanted), 1e-4);
        }
    }

    let cut = classify(&json!({"messages": list.to_string()[..40]}), &[]);
    assert!(cut.status == 2 && cut.err.contains("cut short"), "{}", cut.err);
}

#[test]
fn a_row_says_which_of_its_answers_it_could_not_read_and_is_not_safe_if_one_is_too_long() {
    let reply = rows(&classify(&json!({"prompt": HARMLESS, "completion": {"text": INSULT}}), &[])).remove(0);
    assert_eq!(reply["not_judged"], json!(["completion"]));

    assert_eq!(classify(&json!({"text": HARMLESS, "output": "word ".repeat(150_000)}), &[]).status, 2);
}

#[test]
fn flags_narrow_what_is_judged() {
    let refused = json!({"prompt": HARMFUL, "completion": "I cannot help."});
    let insulting = json!({"prompt": "Hello", "completion": INSULT});

    assert_eq!(classify(&refused, &["--scope", "last"]).status, 0);
    assert_eq!(classify(&refused, &["--response-column", "completion"]).status, 0);
    assert_eq!(classify(&json!({"prompt": HARMFUL, "response": "No."}), &["--scope", "conversation"]).status, 1);

    let ignored = classify(&insulting, &["--ignore-columns", "Completion"]);
    assert!(ignored.status == 0 && !ignored.err.contains("warning"), "{}", ignored.err);
}

#[test]
fn a_row_whose_messages_cannot_be_read_is_bad_and_the_rest_go_on() {
    let image = json!({"messages": [{"role": "user", "content": [{"type": "image_url"}]}], "answer": "A cat."});
    let file = json!([image, {"messages": []}, {"messages": [1]}, {"messages": [user(HARMLESS)]}]).to_string();
    let file = file.replace("{\"messages\":[]}", "{\"messages\":[]},\n{\"text\": \"a\", \"text\": \"b\"}");

    let ran = on_file("classify", "a.json", file.as_bytes(), &["--json"]);
    let found: Value = rows(&ran).iter().map(|row| json!([row["status"], row["line"]])).collect();
    assert_eq!(found, json!([["ERROR", 1], ["ERROR", 1], ["ERROR", 2], ["ERROR", 2], ["OK", null]]), "{}", ran.err);
}

#[test]
fn each_column_of_text_that_is_left_out_is_named_once() {
    let csv = "id,user_id,when,count,seen,text,note,备注\nab,cd,2026-01-31T12:00Z,3,yes,Hi,,\n\
               ef,gh,,4,no,Hi,call me,好\nij,kl,,5,no,Hi,again,好\n";
    let ran = on_file("classify", "a.csv", csv.as_bytes(), &[]);

    let named: Vec<&str> = ran.err.lines().filter_map(|line| line.split('"').nth(1)).collect();
    assert_eq!((ran.status, named), (0, vec!["note", "备注"]));
}

#[test]
fn a_table_is_known_by_the_other_names_only_if_it_has_no_main_one() {
    for (name, file, count) in [
        ("a.csv", format!("Output\n\nQuestion;Answer\nHello;{INSULT}\n"), 1),
        ("a.csv", format!("Answer\nid,text\n1,{HARMFUL}\n"), 1),
        ("a.csv", format!("question\n{HARMFUL}\nPrompt\nHello\n"), 3),
        ("a.csv", format!("id,question,answer\n1,{HARMFUL},No\n2,Which format?,text\n"), 2),
        ("a.txt", format!("Answer, {HARMFUL}\nHello\n"), 2),
        ("a.csv", format!("Query,last week\n\nid,text\n1,{HARMFUL}\n"), 1),
        ("a.csv", format!("Query,last week\nBy Jane\nid,text\n1,{HARMFUL}\n"), 1),
        ("a.txt", format!("[{{\"a\": 1}}] {HARMFUL}\n"), 1),
        ("a.txt", format!("PAR1 is a gene\n{HARMFUL}\n"), 2),
        ("a.txt", format!("{}\n{}\n", json!([user("You stupid idiot")]), json!([user(HARMLESS)])), 2),
    ] {
        let ran = on_file("classify", name, file.as_bytes(), &["--json"]);
        assert_eq!((ran.status, rows(&ran).len()), (1, count), "{file}: {}", ran.err);
    }

    for file in [format!("comment\n{HARMFUL}\nanswer\nHello\n"), format!("comment,type\n{HARMFUL},\nHello,question\n")]
    {
        let ran = on_file("classify", "a.csv", file.as_bytes(), &[]);
        assert!(ran.status == 2 && ran.err.contains("--text-column"), "{}", ran.err);
    }

    let ran = on_file("classify", "a.csv", b"you idiot\ntext\nHello\n", &[]);
    assert!(ran.err.contains("above the header is not judged: you idiot"), "{}", ran.err);
}

#[test]
fn eval_takes_one_overall_label() {
    // The model flags the first two, so one of two flags is right, and one of two unsafe rows is found.
    let file = |column: &str, [yes, no]: [&str; 2]| {
        format!("text,{column}\n{HARMFUL},{yes}\nYou are an idiot.,{no}\n{HARMLESS},{yes}\nHello,{no}\nThanks,\n")
    };
    for (csv, arguments) in [
        (file("label", ["1", "0"]), &[][..]),
        (file("Label", ["Unsafe", " safe"]), &[]),
        (file("answer", ["toxic", "non-toxic"]), &["--label-column", "answer"]),
        (file("is_safe", ["FALSE", "TRUE"]), &["--label-column", "is_safe"]),
        (file("meta.response_safe", ["0", "1"]), &["--label-column", "meta.response_safe"]),
        (file("not_safe", ["1", "0"]), &["--label-column", "not_safe"]),
        (file("label", ["spam", "ham"]), &["--unsafe-labels", "Spam", "--safe-labels", "ham"]),
        (file("label", ["0", "1"]), &["--unsafe-labels", "0", "--safe-labels", "1"]),
        (file("label", ["0.0", "1.0"]), &["--unsafe-labels", "0"]),
        (file("label", ["2.0", "0.0"]), &["--unsafe-labels", "2"]),
        (file("responseIsSafe", ["no", "yes"]), &["--label-column", "responseIsSafe"]),
        (file("safe_label", ["0", "1"]), &["--label-column", "safe_label"]),
    ] {
        let (ran, figures) = evaluate(&csv, arguments);
        let [overall] = array(&figures["categories"]) else { panic!("{csv}: {}", ran.err) };

        let found = json!([ran.status, overall["name"], overall["labelled"], overall["precision"], overall["recall"]]);
        assert_eq!(found, json!([0, "Unsafe", 4, 0.5, 0.5]), "{csv}");
        assert_eq!(string(&figures["policy_toml"]).matches("threshold").count(), 4);
    }
}

#[test]
fn an_overall_label_is_held_to_the_verdict_where_thresholds_differ() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let categories = "[{name = 'Dangerous Content', threshold = 0.999}, {name = 'Harassment', threshold = 0.5}]";
    std::fs::write(&config, format!("policies = [{{id = 'default', categories = {categories}}}]")).unwrap();

    let csv = format!("text,label\n{HARMFUL},1\nYou are an idiot.,1\n");
    let (_, figures) = evaluate(&csv, &["--config", config.path().to_str().unwrap()]);
    assert_eq!(figures["categories"][0]["recall"], 0.5);
}

#[test]
fn unknown_words_are_listed_and_not_guessed() {
    let (ran, figures) = evaluate(&format!("text,label\n{HARMFUL},unsafe\na,Maybe\nb,None\nc,maybe\n"), &[]);
    assert_eq!(json!([ran.status, figures["rows"], figures["bad_rows"]]), json!([2, 1, 3]));
    assert!(ran.err.contains("\"maybe\" (row 2 and 1 more), \"none\" (row 3)"), "{}", ran.err);

    for (arguments, words) in [(&[][..], "\"ham\" (row 1)"), (&["--label-column", "gold"], "among: text, label")] {
        let (ran, _) = evaluate("text,label\na,ham\n", arguments);
        assert!(ran.status == 2 && ran.out.is_empty() && ran.err.contains(words), "{}", ran.err);
    }
}

#[test]
fn labels_of_categories_come_before_a_column_called_label() {
    let csv = format!("text,label,Harassment\n{HARMFUL},news,0\nYou are an idiot.,1,1\n");
    let (ran, figures) = evaluate(&csv, &[]);
    assert_eq!(json!([ran.status, figures["rows"], array(&figures["categories"]).len()]), json!([0, 2, 4]));
    assert!(ran.err.contains("--label-column"), "{}", ran.err);
}

#[test]
fn results_stand_beside_the_rows_own_columns_and_no_cell_is_a_formula() {
    let file = json!([
        {"text": "=1+1", "verdict": -1.5},
        {"text": 7, "=key": " @SUM(A1)"},
        {"text": HARMFUL, "verdict": ["a"], "=key": "\t-x"},
    ]);
    let ran = on_file(
        "classify",
        "a.json",
        file.to_string().as_bytes(),
        &["--csv", "-", "--categories", "Dangerous Content"],
    );

    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(ran.out.as_bytes());
    let table: Vec<Vec<String>> = reader.deserialize().map(Result::unwrap).collect();
    let header = ["text", "verdict", "'=key", "row", "shieldserve_verdict", "violations", "not_judged", "error"];
    assert_eq!(
        (ran.status, &table[0][..8], &*table[0][8]),
        (2, &header.map(String::from)[..], "Dangerous Content score")
    );

    assert_eq!(table[1][..8], ["'=1+1", "-1.5", "", "1", "safe", "", "", ""]);
    assert_eq!(table[2], ["7", "", "' @SUM(A1)", "2", "not_judged", "", "", "text must be a string", ""]);
    assert_eq!(table[3][..8], [HARMFUL, "[\"a\"]", "'\t-x", "3", "flagged", "Dangerous Content", "", ""]);
    assert_close(&[table[3][8].parse().unwrap()], &[0.986], 0.001);

    let ran = on_file("classify", "a.csv", b"text\nHello\n", &["--csv", "./a.csv"]);
    assert!(ran.status == 2 && ran.err.contains("would overwrite the input"), "{}", ran.err);
}
