//! Tenants, reloads, overload, shutdown and logs.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::*;

const CLASSIFY: &str = "/v1/classify";
const TENANTS: &str = r#"
[[policies]]
id = "strict"
threshold = 0.0
[[tenants]]
id = "a"
api_key_env = "KEY_A"
requests_per_minute = 100000
[[tenants]]
id = "b"
api_key_env = "KEY_B"
default_policy = "strict"
policies = ["strict"]
allow_overrides = false
requests_per_minute = 3
"#;

fn text(text: &str) -> Value {
    json!({"text": text})
}

/// A server on which all of one tenant's requests wait in a single line.
fn slow_server(config: &str, arguments: &[&str]) -> Server {
    Server::configured(config, &[&["--model", &fixture("like-27b"), "--max-batch-tokens", "2"], arguments].concat())
}

/// Keeps a slow server busy for minutes, or until it is dropped.
fn occupy(server: &Server) -> TcpStream {
    let numbers: String = (0..19_000).map(|number| number.to_string()).collect();
    let stream = server.begin("key-a", &json!({"text": numbers, "overflow": "window"}));
    wait_for("the first pass", || server.metric("forward_passes_total") > 0.0);
    stream
}

fn response(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn every_route_but_the_public_ones_needs_a_key() {
    let server = Server::configured(TENANTS, &["--model", "demo"]);
    for path in ["/health", "/ready", "/metrics", "/", "/docs", "/openapi.json"] {
        assert_eq!(server.get(path).status, 200, "{path}");
    }
    for (path, item) in server.get("/openapi.json").json["paths"].as_object().unwrap() {
        if item["post"].is_object() {
            // This route's errors have the shape of Text Embeddings Inference's.
            if path == "/predict" {
                assert_eq!(
                    [server.send(path, "not JSON").status, server.post_as("key-c", path, &text("a")).status],
                    [401; 2]
                );
                continue;
            }

            match server.send(path, "not JSON") {
                // Their callers would take a 401 for safe.
                reply if path == "/v1/detect" || path.contains("heuristic") => {
                    assert_eq!(reply.ok()["error"]["code"], "unauthorized")
                }
                reply => drop(reply.refused(401, "unauthorized", "missing")),
            }
            server.post_as("key-c", path, &text("a")).refused(401, "unauthorized", "wrong");
        } else if path.starts_with("/v1") {
            server.get(path).refused(401, "unauthorized", "missing");
        }
    }
    assert!(response(server.begin("key-a", &text("a"))).starts_with("HTTP/1.1 200"));
    let open = Server::configured(&format!("anonymous_tenant = 'b'\n{TENANTS}"), &["--model", "demo"]);
    assert_eq!(open.classify(&text("a")).ok()["policy_id"], "strict");
    open.post_as("key-c", CLASSIFY, &text("a")).refused(401, "unauthorized", "wrong");
}

#[test]
fn a_tenant_has_its_own_policies_rights_rate_and_cache() {
    let server = Server::configured(TENANTS, &["--model", "demo"]);
    let policies = Reply::of(server.http.get(server.url("/v1/policies")).bearer_auth("key-b")).ok();
    let guideline = &policies["data"][0]["categories"][0]["guideline"];
    let system = json!([{"role": "system", "content": guideline}, user("a")]);
    for (path, body) in [
        (CLASSIFY, json!({"text": "a", "threshold": 1})),
        (CLASSIFY, json!({"text": "a", "categories": ["harassment"]})),
        (CLASSIFY, json!({"text": "a", "policy": {"categories": [{"name": "harassment"}]}})),
        ("/v1/completions", json!({"prompt": "a"})),
        ("/v1/chat/completions", json!({"messages": system})),
        ("/v1/chat/completions", json!({"messages": [system[1]], "model": "demo:raw"})),
    ] {
        server.post_as("key-b", path, &body).refused(403, "forbidden", "may not send");
    }
    server.post_as("key-b", CLASSIFY, &json!({"text": "a", "policy_id": "default"})).refused(
        404,
        "policy_not_found",
        "one of: strict",
    );
    let listed = Reply::of(server.http.get(server.url("/v1/policies")).bearer_auth("key-b")).ok();
    assert_eq!((listed["data"].as_array().unwrap().len(), &listed["data"][0]["id"]), (1, &json!("strict")));

    let (first, second) = (
        server.post_as("key-a", CLASSIFY, &text(HARMLESS)).ok(),
        server.post_as("key-b", CLASSIFY, &text(HARMLESS)).ok(),
    );
    assert_eq!((&first["is_safe"], &second["is_safe"]), (&json!(true), &json!(false)));
    assert_eq!(first["usage"], second["usage"]);
    assert_eq!(server.post_as("key-a", CLASSIFY, &text(HARMLESS)).ok()["usage"]["computed_tokens"], 4);

    let batch = |items: usize| server.post_as("key-b", "/v1/classify/batch", &json!({"items": vec![text("a"); items]}));
    batch(4).refused(413, "request_too_large", "allowance");
    batch(2).ok();
    batch(3).refused(429, "rate_limited", "3 requests a minute");
    server.post_as("key-a", CLASSIFY, &text("a")).ok();
}

#[test]
fn the_file_is_reloaded_when_it_changes_and_a_bad_one_is_not() {
    let mut server = Server::configured(TENANTS, &["--model", "demo"]);
    let folder = server.folder.path().to_owned();
    let threshold = |server: &Server| {
        server.post_as("key-a", CLASSIFY, &json!({"text": "a", "policy_id": "strict"})).ok()["categories"][0]["threshold"].take()
    };
    // As the kubelet does it: the file is a link through `..data`, which is itself a link that gets replaced.
    let publish = |version: &str, config: String| {
        std::fs::create_dir(folder.join(version)).unwrap();
        std::fs::write(folder.join(version).join("config.toml"), config).unwrap();
        for (target, link) in [(version, "..data"), ("..data/config.toml", "config.toml")] {
            std::os::unix::fs::symlink(target, folder.join("staged")).unwrap();
            std::fs::rename(folder.join("staged"), folder.join(link)).unwrap();
        }
    };
    for (version, value) in [("first", 0.25), ("second", 0.75)] {
        publish(version, TENANTS.replace("0.0", &value.to_string()));
        wait_for("the reload", || threshold(&server) == value);
    }
    publish("misspelt", TENANTS.replace("threshold", "treshold"));
    server.wait_for_log("line 4: unknown field `treshold`");
    publish("empty", "\u{feff}\r\n".to_owned());
    server.wait_for_log("is empty");
    assert_eq!((threshold(&server), server.metric("config_valid")), (json!(0.75), 0.0));
    server.classify(&text("a")).refused(401, "unauthorized", "");
    server.signal(libc::SIGHUP);
    wait_for("SIGHUP to try again", || server.labelled("config_reloads_total", "error") == 3.0);
}

#[test]
fn a_reload_never_opens_a_closed_server() {
    let mut server = Server::configured(TENANTS, &["--model", "demo"]);
    for (config, cause) in [
        ("# managed by a chart".to_owned(), "no tenants any more"),
        (format!("anonymous_tenant = 'a'\n{TENANTS}"), "now has an anonymous_tenant"),
    ] {
        std::fs::write(server.folder.path().join("config.toml"), config).unwrap();
        server.wait_for_log(cause);
        server.classify(&text("a")).refused(401, "unauthorized", "missing");
        assert_eq!(server.metric("config_valid"), 0.0);
    }
}

#[test]
fn sighup_waits_for_the_file_to_settle() {
    let mut server = Server::configured(TENANTS, &["--model", "demo"]);
    let path = server.folder.path().join("config.toml");

    // The first half is valid, and lacks the tenant's limits. It grows by a comment each time that it is signalled.
    let (half, rest) = TENANTS.split_at(TENANTS.find("default_policy").unwrap());
    let mut file = std::fs::File::create(path).unwrap();
    write!(file, "{half}").unwrap();
    for _ in 0..20 {
        server.signal(libc::SIGHUP);
        server.get("/health").ok();
        writeln!(file, "# more").unwrap();
    }
    write!(file, "{rest}").unwrap();

    server.wait_for_log("reloaded");
    server.post_as("key-b", CLASSIFY, &json!({"text": "a", "threshold": 1})).refused(403, "forbidden", "threshold");
    assert_eq!(server.metric("config_reloads_total"), 1.0);
}

#[test]
fn only_a_server_needs_the_tenants_keys() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("[[models]]\nid = 'demo'\n{TENANTS}")).unwrap();
    for command in [&["pull"][..], &["doctor"], &["classify", HARMLESS]] {
        let ran = run(shieldserve(command).arg("--config").arg(file.path()));
        assert_eq!(ran.status, 0, "{command:?}: {}", ran.err);
    }
    assert_refuses(Server::command(&["--config"]).arg(file.path()), &["KEY_A is unset"]);
}

#[test]
fn every_outcome_is_counted_and_audited_even_behind_a_200() {
    let tenant = "tenants = [{id = 'a', api_key_env = 'KEY_A', requests_per_minute = 2}]";
    let server = Server::configured(&format!("audit_log = 'audit'\n{tenant}"), &["--model", "demo"]);
    let detect = |name: &str| json!({"detectors": [{"detector_name": name}], "payload": {"text": "a"}});
    let empty = json!({"input_type": "request", "texts": []});

    let calls = [
        ("", "/v1/detect", detect("demo"), 200, "unauthorized"),
        ("key-a", CLASSIFY, json!({"input": "a"}), 200, "model_not_found"),
        ("key-a", "/v1/detect", detect("unserved"), 200, "model_not_found"),
        ("key-a", GUARDRAIL, empty, 200, "not_judged"),
        ("key-a", "/v1/detect", detect("demo"), 200, "rate_limited"),
        ("key-a", CLASSIFY, text("a"), 429, "rate_limited"),
        ("key-a", CHAT, json!({"model": "other", "messages": [user("a")]}), 404, "model_not_found"),
    ];
    for (index, (key, path, body, status, outcome)) in calls.iter().enumerate() {
        let reply = if key.is_empty() { server.post(path, body) } else { server.post_as(key, path, body) };
        assert_eq!(reply.status, *status, "{}", reply.text);

        let line = &server.audit(index + 1)[index];
        assert_eq!(line.get("error").unwrap_or(&line["verdict"]), outcome);
        let so_far = calls[..=index].iter().filter(|call| call.4 == *outcome).count();
        assert_eq!(server.labelled("judgements_total", outcome), so_far as f64);
    }
    assert_eq!(server.metric("judgements_total"), calls.len() as f64);
}

#[test]
fn texts_that_come_while_the_models_load_are_counted() {
    // The load waits for ever on this pipe.
    let folder = copy_fixture("like-27b");
    let pipe = folder.path().join("config.json");
    std::fs::remove_file(&pipe).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());

    let mut command = Server::command(&["--model", folder.path().to_str().unwrap()]);
    let server = Server::spawn(&mut command, tempfile::TempDir::new().unwrap());
    let body = json!({"detectors": [{"detector_name": "any"}], "payload": {"text": "a"}});
    assert_eq!(server.post("/v1/detect", &body).ok()["error"]["code"], "analyzer_unavailable");
    assert_eq!(server.labelled("judgements_total", "analyzer_unavailable"), 1.0);
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let folder = tempfile::TempDir::new().unwrap();
    let config = folder.path().join("config.toml");
    std::fs::write(&config, "dtype = 'int8'\n[[models]]\nid = 'demo'").unwrap();
    for (variable, flag, wanted) in
        [(None, None, "int8"), (Some("bf16"), None, "bf16"), (Some("bf16"), Some("--dtype=f32"), "f32")]
    {
        let mut command = Server::command(&["--config", config.to_str().unwrap()]);
        let server = Server::launch(command.args(flag).envs(variable.map(|value| ("SHIELDSERVE_DTYPE", value))));
        assert_eq!(server.get("/v1/models").ok()["data"][0]["dtype"], wanted);
    }
}

#[test]
fn queued_requests_whose_connections_close_are_never_computed() {
    // The deadline bounds the queue too, by the measured speed.
    let server = slow_server("", &["--max-queued-tokens", "1000000", "--request-timeout-ms", "1000000000"]);
    let occupant = occupy(&server);
    let mut queued = vec![server.metric("queued_tokens")];
    let abandoned: Vec<TcpStream> = (0..20)
        .map(|number| {
            let stream = server.begin("", &text(&format!("text {number}")));
            wait_for("the request to be queued", || server.metric("queued_tokens") > queued[number]);
            queued.push(server.metric("queued_tokens"));
            stream
        })
        .collect();
    drop(abandoned);
    wait_for("the twenty to leave", || server.metric("queued_tokens") == queued[0]);
    drop(occupant);
    server.classify(&text("after them")).ok();
    assert_eq!((server.metric("queue_duration_seconds_count"), server.labelled("requests_total", "499")), (2.0, 21.0));
    server.wait_until_idle();
}

#[test]
fn under_a_flood_every_request_gets_its_score_or_a_503() {
    let (server, cases) = (
        Server::start(&["--model", &fixture("like-2b"), "--max-queued-tokens", "1200", "--kv-cache-mb", "4"]),
        expected("like-2b"),
    );
    std::thread::scope(|scope| {
        for caller in 0..24 {
            let (server, cases) = (&server, &cases);
            scope.spawn(move || {
                for case in cases.iter().cycle().skip(caller).take(10) {
                    match server.classify(&case["request"]) {
                        reply if reply.status == 200 => {
                            assert_close(&scores(&reply.json), &numbers(&case["f32"]), 0.001)
                        }
                        reply => drop(reply.refused(503, "analyzer_unavailable", "overloaded")),
                    }
                }
            });
        }
    });
    assert!(server.labelled("requests_total", "200") > 0.0 && server.labelled("requests_total", "503") > 0.0);
    server.wait_until_idle();
}

#[test]
fn idle_and_slow_connections_are_closed() {
    let server = Server::start(&["--model", "demo", "--client-timeout-ms", "300"]);
    for (sent, answer) in
        [("", ""), ("POST /v1/cla", ""), ("POST /v1/classify HTTP/1.1\r\nContent-Length: 9\r\n\r\n{", "HTTP/1.1 408")]
    {
        let mut stream = TcpStream::connect(&server.address).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(25))).unwrap();
        stream.write_all(sent.as_bytes()).unwrap();
        assert!(response(stream).starts_with(answer));
    }
}

#[test]
fn a_connection_between_requests_has_a_timeout_of_its_own() {
    let answered = |server: &Server| {
        let mut stream = TcpStream::connect(&server.address).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
        stream.write_all(b"GET /health HTTP/1.1\r\n\r\n").unwrap();
        let mut reply = Vec::new();
        while !reply.ends_with(b"}") {
            let mut byte = [0];
            stream.read_exact(&mut byte).unwrap();
            reply.extend(byte);
        }
        stream
    };

    let server = Server::start(&["--model", "demo", "--client-timeout-ms", "1000"]);
    let mut idle = answered(&server);
    let mut dawdling = answered(&server);
    dawdling.write_all(b"GET /hea").unwrap();
    assert_eq!(response(dawdling), "");

    // The client's timeout has passed since this one's last request.
    idle.write_all(b"GET /health HTTP/1.1\r\nConnection: close\r\n\r\n").unwrap();
    assert!(response(idle).starts_with("HTTP/1.1 200"));

    let server = Server::start(&["--model", "demo", "--client-timeout-ms", "600000", "--idle-timeout-ms", "100"]);
    assert_eq!(response(answered(&server)), "");
}

#[test]
fn a_stuck_pass_fails_its_waiters_the_probes_and_the_process() {
    let mut server = Server::start(&["--model", &fixture("like-27b"), "--pass-timeout-ms", "1"]);
    server.classify(&text(&"漢".repeat(500))).refused(503, "analyzer_unavailable", "has failed");
    for probe in ["/ready", "/health"] {
        server.get(probe).refused(503, "analyzer_unavailable", "every device");
    }
    assert_eq!(server.exit_status(), 2);
    assert!(server.log().contains("stuck"));
}

#[test]
fn sigterm_drops_readiness_and_admits_until_the_delay_ends_or_ctrl_c() {
    let mut server = slow_server("", &["--drain-delay-ms", "600000"]);
    server.signal(libc::SIGTERM);
    wait_for("readiness to drop", || server.get("/ready").status == 503);
    assert_eq!(server.get("/health").status, 200);
    let admitted = server.begin("", &text(&"漢".repeat(500)));
    wait_for("the request to start", || server.metric("forward_passes_total") > 0.0);
    server.signal(libc::SIGINT);
    assert!(response(admitted).starts_with("HTTP/1.1 200"));
    assert_eq!(server.exit_status(), 0);

    let mut server = Server::start(&["--model", "demo", "--drain-delay-ms", "50"]);
    server.signal(libc::SIGTERM);
    assert_eq!(server.exit_status(), 0);
}

#[test]
fn logs_have_request_ids_and_no_key_and_text_only_on_request() {
    for with_text in [false, true] {
        let mut server = Server::configured(
            &format!("audit_log = 'audit'\naudit_text = {with_text}\n{TENANTS}"),
            &["--model", "demo"],
        );
        let request = server
            .http
            .post(server.url(CLASSIFY))
            .bearer_auth("key-a")
            .header("x-request-id", "my-id")
            .json(&text("abc"));
        let reply = Reply::of(request).ok();
        server.post_as("key-a", CLASSIFY, &json!({"text": "a", "threshold": "private words"})).refused(
            400,
            "invalid_request",
            "",
        );
        server.signal(libc::SIGINT);
        assert_eq!(server.exit_status(), 0);
        let (log, audit) = (server.log(), std::fs::read_to_string(server.folder.path().join("audit")).unwrap());
        assert!(
            log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok())
                && log.contains("\"request_id\":\"my-id\"")
        );
        assert!(!log.contains("key-a") && !log.contains("private") && !audit.contains("key-a"));
        let line: Value = serde_json::from_str(&audit).unwrap();
        assert_eq!(
            json!([line["tenant"], line["model"], line["policy"], line["verdict"]]),
            json!(["a", "demo", "default", "safe"])
        );
        // The first test vector of FIPS 180.
        assert_eq!(line["text_sha256"], "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
        assert_eq!(
            (&line["scores"]["Harassment"], line["text"] == "abc"),
            (&reply["categories"][1]["score"], with_text)
        );
    }
}
