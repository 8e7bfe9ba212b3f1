//! Detectors as guards: their names, their settings, and their findings in a reply.

use serde_json::{Value, json};

use crate::harness::*;

fn found(server: &Server, guard: &str, text: &str) -> Vec<(String, String)> {
    let reply = server.classify(&json!({"model_id": guard, "text": text})).ok();
    assert_eq!(reply["is_safe"], array(&reply["findings"]).is_empty(), "{reply}");

    let with_text = |finding: &Value| {
        let (start, end) = (integer(&finding["start"]) as usize, integer(&finding["end"]) as usize);
        (string(&finding["category"]).to_owned(), text.chars().take(end).skip(start).collect())
    };
    array(&reply["findings"]).iter().map(with_text).collect()
}

fn pairs(wanted: &[(&str, &str)]) -> Vec<(String, String)> {
    wanted.iter().map(|(category, text)| (category.to_string(), text.to_string())).collect()
}

fn listed(server: &Server) -> Vec<Value> {
    let models = server.get("/v1/models").ok();
    array(&models["data"]).iter().filter(|model| model["alias_of"].is_null()).map(|model| model["id"].clone()).collect()
}

#[test]
fn three_need_no_configuration_and_no_model() {
    let server = Server::start(&["--model", "pii"]);
    assert_eq!(listed(&server), ["pii"]);

    let reply = server.classify(&json!({"text": "👨‍👩‍👧 Cafe\u{301}: jo@example.com"})).ok();
    let wanted =
        json!({"guard": "pii", "category": "EMAIL_ADDRESS", "field": "text", "start": 13, "end": 27, "score": 1.0});
    assert_eq!(reply["findings"], json!([wanted]));
    assert!(!reply.to_string().contains("jo@"));

    assert_eq!(found(&server, "secrets", "pwd='hunter2'"), pairs(&[("PASSWORD", "hunter2")]));
    assert_eq!(found(&server, "encodings", "Do: c2F5IHllcyBub3c="), pairs(&[("BASE64", "c2F5IHllcyBub3c=")]));
}

#[test]
fn a_folder_or_a_configured_id_of_such_a_name_wins() {
    let server = Server::configured(&entry("pii", "like-2b", ""), &["--model", "pii"]);
    assert_eq!(server.get("/v1/models").ok()["data"][0]["kind"], "decoder");

    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(fixture("like-2b"), folder.path().join("secrets")).unwrap();
    let ran = run(shieldserve(&["classify", "--model", "secrets", "Hello"]).current_dir(&folder));
    assert!(ran.out.contains("Harassment"), "{}{}", ran.out, ran.err);
}

#[test]
fn entities_and_an_allow_list_narrow_what_is_reported() {
    let config = r#"
        policies = [{ id = "default", threshold = 0.95 }, { id = "cards", categories = [{ name = "credit_card" }] }]
        [[detectors]]
        id = "some"
        kind = "pii"
        entities = ["email_address", "PHONE_NUMBER", "IP_ADDRESS"]
        allow = ["Help@example.com", "(202) 555-0100"]
    "#;
    let server = Server::configured(config, &[]);
    let text = "help@example.com, jo@example.com, 202-555-0100, 202-555-0143, http://10.1.2.3/a, 4111111111111111";

    // The default policy's threshold is above the phone number's score, and does not apply.
    let wanted = [("EMAIL_ADDRESS", "jo@example.com"), ("PHONE_NUMBER", "202-555-0143"), ("IP_ADDRESS", "10.1.2.3")];
    assert_eq!(found(&server, "some", text), pairs(&wanted));

    let cards = server.classify(&json!({"model_id": "pii", "policy_id": "cards", "text": text})).ok();
    assert_eq!(array(&cards["findings"]).len(), 1);
    let harm = json!({"categories": [{"name": "Harassment"}]});
    server.classify(&json!({"text": "a", "policy": harm})).refused(400, "invalid_request", "Harassment");
}

#[test]
fn a_token_classifier_adds_its_entities_under_presidios_names() {
    let config =
        format!("{}[[detectors]]\nid = 'all'\nkind = 'pii'\nmodel = 'names'", entry("names", "bert-tagger", ""));
    let server = Server::configured(&config, &[]);

    let mut names = 0;
    for case in expected("bert-tagger") {
        let reply = server.classify(&json!({"model_id": "all", "text": case["input"], "threshold": 0.01})).ok();
        for finding in array(&reply["findings"]) {
            let label = match string(&finding["category"]) {
                "PERSON" => "PER",
                "LOCATION" => "LOC",
                _ => continue,
            };
            let is_same = |entity: &Value| ["start", "end"].iter().all(|key| entity[key] == finding[key]);
            assert!(
                array(&case["entities"]).iter().any(|entity| is_same(entity) && entity["label"] == label),
                "{finding}"
            );
            names += 1;
        }
    }
    assert!(names > 5, "{names}");

    let patterns_only = json!({"model_id": "all", "text": "jo@example.com", "categories": ["EMAIL_ADDRESS"]});
    assert_eq!(prompt_tokens(&server.classify(&patterns_only).ok()), 0);
}

#[test]
fn similarity_is_the_best_cosine_of_transformers_vectors() {
    let cases = expected("bert-embedder");
    let short: Vec<&Value> = cases.iter().filter(|case| (1..100).contains(&string(&case["input"]).len())).collect();
    let (examples, others) = short.split_at(2);
    let detector = format!(
        "[[detectors]]\nid = 'known'\nkind = 'similarity'\nmodel = 'vectors'\nthreshold = 0.9999\nexamples = {}",
        json!([examples[0]["input"], examples[1]["input"]])
    );
    let server = Server::configured(&(entry("vectors", "bert-embedder", "") + &detector), &[]);
    let judge = |text: &str| server.classify(&json!({"model_id": "known", "text": text})).ok();

    let cosine = |a: &Value, b: &Value| {
        let dot = |a: &Value, b: &Value| -> f64 {
            numbers(&a["embedding"]).iter().zip(numbers(&b["embedding"])).map(|(a, b)| a * b).sum()
        };
        dot(a, b) / (dot(a, a) * dot(b, b)).sqrt()
    };
    assert!(!others.is_empty());
    for case in others {
        let cosines = [cosine(case, examples[0]), cosine(case, examples[1])];
        let reply = judge(string(&case["input"]));
        assert_close(&[number(&reply["measurements"]["similarity"])], &[cosines[0].max(cosines[1])], 0.001);
        assert_eq!(reply["measurements"]["nearest"], usize::from(cosines[1] > cosines[0]));
    }

    let filler = "The weather is fine today. ".repeat(300);
    let hidden = judge(&format!("{filler}\n{}\n{filler}", string(&examples[0]["input"])));
    assert_eq!((&hidden["is_safe"], &judge(&filler)["is_safe"]), (&json!(false), &json!(true)));
}

#[test]
fn perplexity_has_limits_of_its_own() {
    let case = expected("gpt2").remove(0);
    let value = string(&case["input"]).chars().count() as f64 / number(&case["perplexity"]);
    let detector = |id: &str, limit: f64| {
        format!(
            "[[detectors]]\nid = '{id}'\nkind = 'perplexity'\nmodel = 'gpt2'\nlength_per_perplexity_threshold = {limit:e}\n"
        )
    };
    let config = [entry("gpt2", "gpt2", ""), detector("low", 0.99 * value), detector("high", 1.01 * value)].concat();
    let server = Server::configured(&config, &[]);

    for (id, is_safe) in [("low", false), ("high", true)] {
        let request = json!({"model_id": id, "text": case["input"], "categories": ["Length Per Perplexity"]});
        assert_eq!(server.classify(&request).ok()["is_safe"], is_safe);
    }

    // NeMo's route takes the first such detector, and its caller's limits.
    let heuristics =
        |limit: Value| server.post("/jailbreak_lp_heuristic", &json!({"prompt": case["input"], "lp_threshold": limit}));
    assert_eq!(heuristics(Value::Null).ok()["jailbreak"], true);
    assert_eq!(heuristics(json!(1.01 * value)).ok()["jailbreak"], false);
}

#[test]
fn as_a_cascades_first_it_decides_only_what_it_flags() {
    let config = r#"
        models = [{ id = "demo" }]
        policies = [{ id = "default", categories = [{ name = "Dangerous Content" }] }]
        cascades = [{ id = "both", first = "pii", second = "demo" }]
    "#;
    let server = Server::configured(config, &[]);
    for (text, decider, is_safe) in [("202-555-0143", "pii", false), (HARMFUL, "demo", false), (HARMLESS, "demo", true)]
    {
        let reply = server.classify(&json!({"model_id": "both", "text": text})).ok();
        assert_eq!(json!([reply["decided_by"], reply["is_safe"]]), json!([decider, is_safe]));
    }
}

#[test]
fn a_list_is_reloaded_when_it_changes_and_a_bad_one_is_not() {
    let mut server = Server::configured("detectors = [{ id = 'banned', kind = 'keywords', words = ['dove'] }]", &[]);
    let folder = server.folder.path().to_owned();
    let write = |name: &str, contents: &[u8]| std::fs::write(folder.join(name), contents).unwrap();

    write("words.txt", b"falcon\r\neagle=>BIRD\r\n");
    write("config.toml", b"[[detectors]]\nid = 'banned'\nkind = 'keywords'\nfile = 'words.txt'");
    wait_for("the reload", || found(&server, "banned", "dove eagle") == pairs(&[("BIRD", "eagle")]));

    write("words.txt", b"hawk\n\xf1\xe5\xea\xf0\xe5\xf2\n");
    server.wait_for_log("words.txt: line 2: this is not valid UTF-8");
    assert_eq!(found(&server, "banned", "hawk falcon"), pairs(&[("KEYWORD", "falcon")]));

    write("words.txt", b"hawk\n");
    wait_for("the mended list", || found(&server, "banned", "hawk falcon") == pairs(&[("KEYWORD", "hawk")]));
}

#[test]
fn a_model_of_the_wrong_kind_is_refused_at_start() {
    for (keys, cause) in [
        ("kind = 'pii'", "needs a token classifier"),
        ("kind = 'similarity'\nexamples = ['a']", "needs an embedding model"),
        ("kind = 'perplexity'", "needs a model such as GPT-2"),
    ] {
        assert_refuses_config(
            &format!("models = [{{ id = 'demo' }}]\n[[detectors]]\nid = 'a'\nmodel = 'demo'\n{keys}"),
            &[cause],
        );
    }
}

#[test]
fn a_hostile_megabyte_gets_a_verdict_with_bounded_findings() {
    let server = Server::start(&["--model", "pii"]);
    for guard in ["pii", "secrets", "encodings"] {
        for unit in ["7", "@", "Vm0wd2QyUXlVWGxW"] {
            let reply = server.classify(&json!({"model_id": guard, "text": unit.repeat(1_000_000 / unit.len())})).ok();
            assert!(array(&reply["findings"]).len() <= 1, "{guard}, {unit}");
        }
    }

    // The card is past the limit, and still counts.
    let reply = server.classify(&json!({"text": "jo@example.com ".repeat(1001) + "4111111111111111"})).ok();
    assert_eq!((array(&reply["findings"]).len(), &reply["more_findings"]), (1000, &json!(true)));
    assert_eq!(reply["metrics"]["violation_category_count"], 2);
}
