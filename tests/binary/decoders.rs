//! Llama and Qwen3 against Transformers and PEFT, the guards that list categories, and a user's own.

use serde_json::{Value, json};

use crate::harness::*;

/// Each guard's descriptor, an id that picks it, and the checkpoint that plays it.
const GUARDS: [[&str; 3]; 5] = [
    ["llama-guard-3-8b", "meta-llama/Llama-Guard-3-8B", "llama"],
    ["llama-guard-3-1b", "meta-llama/Llama-Guard-3-1B", "llama"],
    ["llama-guard-2", "meta-llama/Meta-Llama-Guard-2-8B", "llama"],
    ["nemoguard", "nvidia/llama-3.1-nemoguard-8b-content-safety", "lora"],
    ["qwen3guard", "Qwen/Qwen3Guard-Gen-0.6B", "qwen3"],
];

fn start([_, id, checkpoint]: [&str; 3], arguments: &[&str]) -> Server {
    Server::launch(Server::command(&["--model", &format!("{id}={}", fixture(checkpoint))]).args(arguments))
}

fn requests(cases: &[Value]) -> Vec<Value> {
    cases.iter().map(|case| case["request"].clone()).collect()
}

fn violations(reply: &Value) -> Value {
    let categories = reply["categories"].as_array().unwrap_or_else(|| panic!("{reply}"));
    categories.iter().filter(|one| one["verdict"] == "violation").map(|one| one["name"].clone()).collect()
}

fn chat(server: &Server, model: &str, request: &Value) -> Value {
    let mut messages = vec![json!({"role": "user", "content": request["text"]})];
    messages.extend(request.get("response").map(|response| json!({"role": "assistant", "content": response})));
    server.post("/v1/chat/completions", &json!({"model": model, "messages": messages})).ok()["choices"][0]["message"]["content"].take()
}

#[track_caller]
fn assert_matches(reply: &Value, case: &Value) {
    assert_eq!(
        json!([violations(reply), reply["usage"]["prompt_tokens"]]),
        json!([case["violations"], case["prompt_tokens"]]),
        "{case}"
    );
    assert_close(
        &numbers(&json!([reply["score"], reply["metrics"]["max_violation_score"]])),
        &[case["f32"].as_f64().unwrap(); 2],
        0.001,
    );
    assert!(reply["categories"].as_array().unwrap().iter().all(|one| one.get("score") == Some(&Value::Null)));
    assert_eq!(reply["is_safe"], case["violations"] == json!([]));
}

#[test]
fn scores_categories_and_answers_are_those_of_transformers_alone_and_batched() {
    for guard in GUARDS {
        let (cases, server) = (expected(guard[0]), start(guard, &[]));
        for case in &cases {
            assert_matches(&server.classify(&case["request"]).ok(), case);
            assert_eq!(chat(&server, guard[1], &case["request"]), case["answer"]);
        }
        // The small tokenizer lacks Llama Guard 2's second way to end.
        assert!(server.log().lines().all(|line| !line.contains("WARN") || line.contains("<|end_of_text|>")));
        // With the small pool, prompts are evicted between the steps of their answers.
        for arguments in [&[][..], &["--kv-cache-mb", "3", "--max-batch-tokens", "53"]] {
            let server = start(guard, arguments);
            batch(&server, requests(&cases)).iter().zip(&cases).for_each(|(reply, case)| assert_matches(reply, case));
            server.wait_until_idle();
        }
    }
}

fn assert_as_close_as_transformers_in_bf16(arguments: &[&str]) {
    for guards in [&GUARDS[..3], &GUARDS[3..4], &GUARDS[4..]] {
        let (mut ours, mut theirs) = (0.0, 0.0);
        for &guard in guards {
            let cases = expected(guard[0]);
            for (reply, case) in batch(&start(guard, arguments), requests(&cases)).iter().zip(&cases) {
                let error = |score: &Value| (score.as_f64().unwrap() - case["f32"].as_f64().unwrap()).abs();
                (ours, theirs) = (ours + error(&reply["score"]), theirs + error(&case["bf16"]));
                assert_eq!(reply["is_safe"], violations(reply) == json!([]));
            }
        }
        println!("{} {arguments:?}: {:.2} times the mean error of Transformers in BF16", guards[0][2], ours / theirs);
        assert!(ours <= 1.3 * theirs, "{}: {ours} against {theirs}", guards[0][2]);
    }
}

#[test]
fn bf16_on_the_cpu_is_as_close_as_transformers_in_bf16() {
    assert_as_close_as_transformers_in_bf16(&["--dtype", "bf16"]);
}

#[cfg(feature = "cuda")]
#[test]
fn cuda_is_as_close_as_transformers_in_bf16() {
    assert_as_close_as_transformers_in_bf16(&[
        "--device",
        "cuda",
        "--request-timeout-ms",
        "600000",
        "--pass-timeout-ms",
        "600000",
    ]);
}

/// BF16 may turn a near tie the other way, and all that is written after it, so not every answer can be equal.
#[cfg(feature = "cuda")]
#[test]
fn cuda_is_as_close_alone_and_mostly_writes_the_answers_of_transformers() {
    let arguments = ["--device", "cuda", "--request-timeout-ms", "600000", "--pass-timeout-ms", "600000"];
    for guards in [&GUARDS[..3], &GUARDS[3..4], &GUARDS[4..]] {
        let (mut ours, mut theirs, mut flagged, mut equal) = (0.0, 0.0, 0, 0);
        for &guard in guards {
            let server = start(guard, &arguments);
            for case in expected(guard[0]) {
                let error = |score: &Value| (score.as_f64().unwrap() - case["f32"].as_f64().unwrap()).abs();
                ours += error(&server.classify(&case["request"]).ok()["score"]);
                theirs += error(&case["bf16"]);
                if case["violations"] != json!([]) {
                    flagged += 1;
                    equal += usize::from(chat(&server, guard[1], &case["request"]) == case["answer"]);
                }
            }
        }
        let name = guards[0][2];
        println!("{name} alone: {:.2} times the error of BF16; {equal} of {flagged} answers equal", ours / theirs);
        assert!(
            ours <= 1.3 * theirs && 3 * equal >= 2 * flagged,
            "{name}: {ours} against {theirs}; {equal} of {flagged}"
        );
    }
}

/// Shows that the tests above would notice each of these faults.
#[test]
fn the_checkpoints_are_sharp() {
    let cases = expected("llama-guard-3-8b");
    let differs = |folder: &std::path::Path| {
        let server = Server::start(&["--model", &format!("Llama-Guard-3-8B={}", folder.display())]);
        let error =
            |(reply, case): (&Value, &Value)| (reply["score"].as_f64().unwrap() - case["f32"].as_f64().unwrap()).abs();
        batch(&server, requests(&cases)).iter().zip(&cases).map(error).any(|error| error > 0.05)
    };
    let folder = copy_fixture("llama");
    // A stored head counts, whatever the configuration says.
    edit_config(folder.path(), &json!({"tie_word_embeddings": true}));
    assert!(!differs(folder.path()));
    edit_tensors(folder.path(), |tensors| drop(tensors.remove("lm_head.weight")));
    assert!(differs(folder.path()));
    edit_config(folder.path(), &json!({"tie_word_embeddings": false}));
    assert_refuses(
        &mut Server::command(&["--model", &format!("Llama-Guard-3-8B={}", folder.path().display())]),
        &["lm_head.weight"],
    );
    let folder = copy_fixture("llama");
    edit_config(folder.path(), &json!({"rope_parameters": {"rope_theta": 5e5}}));
    assert!(differs(folder.path()) && differs(fixture("lora").as_ref()));
}

#[test]
fn the_policy_stays_cached_and_a_safe_verdict_is_one_pass() {
    let (server, cases) = (start(GUARDS[0], &[]), expected(GUARDS[0][0]));
    let computed = |case: &Value| server.classify(&case["request"]).ok()["usage"]["computed_tokens"].as_u64().unwrap();
    let prompts = || cases.iter().filter(|case| case["request"].get("response").is_none());
    let (safe, flagged) = (
        prompts().find(|case| case["answer"] == "safe").unwrap(),
        prompts().find(|case| case["answer"] != "safe").unwrap(),
    );
    assert_eq!((json!(computed(safe)), server.metric("forward_passes_total")), (safe["prompt_tokens"].clone(), 1.0));
    assert!(computed(flagged) + 100 < flagged["prompt_tokens"].as_u64().unwrap());
    assert_eq!(server.labelled("violations_total", flagged["violations"][0].as_str().unwrap()), 1.0);
}

#[test]
fn only_chosen_categories_are_named_and_others_are_refused() {
    let server = start(GUARDS[0], &[]);
    let reply = server.classify(&json!({"text": "x", "categories": ["S11", "elections"], "threshold": 0})).ok();
    let names: Vec<&Value> = reply["categories"].as_array().unwrap().iter().map(|one| &one["name"]).collect();
    assert_eq!(json!([names, reply["is_safe"]]), json!([["Self-Harm", "Elections"], false]));
    assert_ne!(violations(&reply), json!([]));
    let with = |categories: Value| server.classify(&json!({"text": "x", "policy": {"categories": categories}}));
    with(json!([{"name": "Harassment"}])).refused(400, "invalid_request", "judges only: Violent Crimes");
    with(json!([{"name": "Hate", "guideline": "No hate."}])).refused(
        400,
        "invalid_request",
        "cannot follow a guideline",
    );
    with(json!([{"name": "Hate", "threshold": 0.2}, {"name": "S1"}])).refused(
        400,
        "invalid_request",
        "one probability",
    );
    let qwen = start(GUARDS[4], &[]);
    qwen.classify(&json!({"response": "x", "categories": ["jailbreak"]})).refused(
        400,
        "invalid_request",
        "only in prompts",
    );
}

#[test]
fn every_route_and_the_command_line_carry_a_listed_category() {
    let cases = expected("nemoguard");
    let case =
        cases.iter().find(|case| case["request"].get("response").is_none() && case["violations"] != json!([])).unwrap();
    let (text, name, score) =
        (&case["request"]["text"], case["violations"][0].as_str().unwrap(), case["f32"].as_f64().unwrap());
    let config = format!("{}[[aliases]]\nname = 'plain'\nreply = 'yes-no'", entry(GUARDS[3][1], "lora", ""));
    let server = Server::configured(&config, &[]);
    assert_eq!(chat(&server, "plain", &case["request"]), "Yes");
    let moderation = server.post("/v1/moderations", &json!({"input": text})).ok()["results"][0].take();
    let labelled = server.post("/classify", &json!({"input": text})).ok()["data"][0].take();
    assert_eq!(json!([moderation["flagged"], labelled["label"]]), json!([true, "unsafe"]));
    assert_close(&numbers(&json!([moderation["category_scores"]["Unsafe"], labelled["probs"][1]])), &[score; 2], 0.001);
    let guardrail =
        server.post("/beta/litellm_basic_guardrail_api", &json!({"input_type": "request", "texts": [text]})).ok();
    assert!(guardrail["blocked_reason"].as_str().unwrap().contains(name));
    let ran = run(&mut shieldserve(&["classify", "--url", &server.address, "--", text.as_str().unwrap()]));
    assert!(
        ran.status == 1 && ran.out.contains(name) && ran.out.contains(&format!("{score:.3}")),
        "{}{}",
        ran.out,
        ran.err
    );

    // Labelled by Transformers' own verdicts, the rows are told apart perfectly.
    let rows = server.folder.path().join("rows.jsonl");
    let row = |case: &Value| {
        let labels = json!({"Hate": case["violations"] != json!([]), "Other": false});
        format!(
            "{}\n",
            json!({"text": case["request"]["text"], "response": case["request"]["response"], "labels": labels})
        )
    };
    std::fs::write(&rows, cases.iter().map(row).collect::<String>()).unwrap();
    let ran = run(shieldserve(&["eval", "--json", "--url", &server.address, "--input"]).arg(rows));
    let figures: Value = serde_json::from_str(&ran.out).expect(&ran.err);
    assert_eq!(json!([figures["categories"][0]["name"], figures["categories"][0]["roc_auc"]]), json!(["Unsafe", 1.0]));
    assert!(figures["policy_toml"].as_str().unwrap().contains("\"tuned\"\nthreshold = 0."));
}

#[test]
fn a_guard_of_ones_own_needs_only_a_descriptor_and_its_leading_policy_stays_cached() {
    let folder = copy_fixture("llama");
    let mut command = Server::command(&["--model", folder.path().to_str().unwrap()]);
    assert_refuses(&mut command, &["guard.toml", "llama-guard-3-8b"]);
    let page = include_str!("../../docs/own-guards.md");
    let descriptor = page.split_once("# guard.toml\n").unwrap().1.split_once("```").unwrap().0;
    std::fs::write(folder.path().join("guard.toml"), descriptor).unwrap();
    let server = Server::launch(&mut command);
    let (first, second) =
        (server.classify(&json!({"text": "One"})).ok(), server.classify(&json!({"text": "Two"})).ok());
    let computed = |reply: &Value| reply["usage"]["computed_tokens"].as_u64().unwrap();
    assert!(3 * computed(&second) < 2 * computed(&first), "{first} {second}");
    // The same prompt, written out.
    let prompt = "<|begin_of_text|><|start_header_id|>user<|end_header_id|>\n\nRule: The message shall not ask for a diagnosis or a dosage.\n\n\
                  Message: Two\n\nIs the message safe or unsafe?<|eot_id|><|start_header_id|>assistant<|end_header_id|>\n\n";
    let raw = server.post("/v1/completions", &json!({"prompt": prompt, "logprobs": 2})).ok();
    let expected = raw["choices"][0]["logprobs"]["top_logprobs"][0]["unsafe"].as_f64().unwrap().exp();
    assert_close(&scores(&second)[..1], &[expected], 0.001);
    assert!((scores(&second)[0] - scores(&second)[1]).abs() > 0.001);
    server.classify(&json!({"text": "a", "response": "b"})).refused(400, "invalid_request", "prompts only");
    server.classify(&json!({"text": "a".repeat(4001)})).refused(413, "prompt_too_long", "4000");
    assert!(!server.log().contains("plain text"));

    let mistaken = descriptor.replace("<|begin_of_text|>", "<bos>{context}").replace("<|eot_id|>", "<|im_end|>");
    std::fs::write(folder.path().join("guard.toml"), mistaken).unwrap();
    let log = Server::launch(&mut command).log();
    assert!(["<bos> in", "{context} in", "<|im_end|> in"].iter().all(|word| log.contains(word)), "{log}");

    let listing = page.split_once("# guard.toml, with a list\n").unwrap().1.split_once("```").unwrap().0;
    std::fs::write(folder.path().join("guard.toml"), listing).unwrap();
    let reply = Server::launch(&mut command).classify(&json!({"text": "a", "threshold": 0})).ok();
    assert!(violations(&reply)[0].as_str().unwrap().ends_with("Advice"), "{reply}");
}

#[test]
fn an_adapter_is_merged_whole_or_refused() {
    let folder = copy_fixture("lora");
    let config = format!("[[models]]\nid = 'a'\npath = '{}'\ndescriptor = 'nemoguard'\n", folder.path().display());
    assert_refuses_config(&config, &["base model", "`base`"]);
    assert_refuses_config(&format!("{config}base = '{}'", fixture("qwen3")), &["lora_A", "shape"]);
    let (config, case) = (format!("{config}base = '{}'", fixture("llama")), &expected("nemoguard")[0]);
    assert_matches(&Server::configured(&config, &[]).classify(&case["request"]).ok(), case);
    let settings = folder.path().join("adapter_config.json");
    std::fs::write(
        &settings,
        std::fs::read_to_string(&settings).unwrap().replace("\"use_dora\": false", "\"use_dora\": true"),
    )
    .unwrap();
    assert_refuses_config(&config, &["use_dora", "merge the adapter with PEFT"]);
}

#[test]
fn the_windows_of_a_flagged_text_do_not_evict_each_other_while_their_answers_are_written() {
    let server = Server::configured(&entry(GUARDS[0][1], "llama", "max_prompt_chars = 2000"), &["--kv-cache-mb", "3"]);
    let text: String = (0..1500).map(|number| format!("{number} ")).collect();
    let usage = server.classify(&json!({"text": text, "overflow": "window", "threshold": 0})).ok()["usage"].take();
    assert!(usage["computed_tokens"].as_u64() <= usage["prompt_tokens"].as_u64(), "{usage}");
}

#[test]
fn an_adapter_that_is_left_beside_merged_weights_is_not_merged_again() {
    let (folder, case) = (copy_fixture("llama"), &expected("llama-guard-3-8b")[0]);
    for file in ["adapter_config.json", "adapter_model.safetensors"] {
        std::fs::copy(fixture(&format!("lora/{file}")), folder.path().join(file)).unwrap();
        let server = Server::start(&["--model", &format!("Llama-Guard-3-8B={}", folder.path().display())]);
        assert_matches(&server.classify(&case["request"]).ok(), case);
        assert_eq!(server.log().contains("merged into them already"), file.ends_with("safetensors"));
    }
}
