//! Queues, overload, deadlines and faults, on devices that the tests hold and a clock that they move.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::{Reply, Server};
use crate::config::{Config, Keys, hash_key};
use crate::engine::held::{CONTEXT, Gate};
use crate::guard::{Guard, held};
use crate::options::{ModelSpec, Source};

/// Long enough that the measured speed never bounds a queue.
const NEVER: Duration = Duration::from_hours(100_000);
const SAFE: f32 = -9.0;
const UNSURE: f32 = -0.1;

/// The tenants `a` and `b` have their ids as their keys.
async fn server(file: &str, guards: &[&Arc<dyn Guard>]) -> Server {
    let tenant = |id: &str| format!("{{id = '{id}', api_key_sha256 = '{}'}}", hex::encode(hash_key(id.as_bytes())));
    let file = format!("tenants = [{}, {}]\n{file}", tenant("a"), tenant("b"));
    let ids: Vec<ModelSpec> = guards.iter().map(|guard| ModelSpec::new(&guard.info().id, Source::Demo)).collect();

    let settings = Config::parse(file.as_bytes(), Path::new(""), &ids, Keys::Required).unwrap().settings;
    Server::new(settings, guards.iter().copied().cloned().collect()).await
}

impl Server {
    fn begin(&self, key: &str, body: Value) -> JoinHandle<Reply> {
        tokio::spawn(self.send(key, "/v1/classify", body))
    }

    /// Starts a pass on a guard's device, with this many tokens in its queue.
    async fn occupy(&self, guard: &Arc<dyn Guard>, gate: &mut Gate, tokens: usize) -> JoinHandle<Reply> {
        let occupant = self.begin("a", json!({"text": "#".repeat(tokens), "model_id": guard.info().id}));
        assert_eq!(gate.launched().await, u32::from('#'));
        occupant
    }
}

/// Lets the other tasks run until `is_done`. Without timers, a paused clock stays where it is.
async fn until(mut is_done: impl FnMut() -> bool) {
    let started = std::time::Instant::now();
    while !is_done() {
        assert!(started.elapsed() < Duration::from_secs(120), "the test would hang");
        tokio::task::yield_now().await;
    }
}

async fn until_queued(guard: &Arc<dyn Guard>, tokens: usize) {
    until(|| guard.info().model.as_ref().unwrap().queued_tokens() == tokens).await;
}

/// Runs one more request, and shows that nothing was left in the queue to be launched before it.
async fn assert_nothing_is_left(server: &Server, gate: &mut Gate) {
    let last = server.begin("a", json!({"text": "z"}));
    assert_eq!(gate.launched().await, u32::from('z'));
    gate.release(SAFE);
    assert_eq!(last.await.unwrap().status, 200);
}

#[tokio::test]
async fn requests_whose_callers_leave_are_never_computed_and_are_counted() {
    let (guard, mut gate) = held::guard("left", 1000, NEVER);
    let server = server("", &[&guard]).await;
    let occupant = server.occupy(&guard, &mut gate, 1).await;

    let abandoned: Vec<_> = (0..20).map(|_| server.begin("a", json!({"text": "x"}))).collect();
    until_queued(&guard, 21).await;
    abandoned.iter().for_each(JoinHandle::abort);
    until(|| server.judgements("left", "abandoned") == Some(20)).await;
    until_queued(&guard, 1).await;

    gate.release(SAFE);
    assert_eq!(occupant.await.unwrap().status, 200);
    assert_nothing_is_left(&server, &mut gate).await;
    assert_eq!(server.audit().await.iter().filter(|line| line["error"] == "abandoned").count(), 20);
}

#[tokio::test]
async fn a_full_queue_refuses_its_tenant_and_still_serves_another() {
    let (guard, mut gate) = held::guard("full", 10, NEVER);
    let server = server("", &[&guard]).await;
    let _occupant = server.occupy(&guard, &mut gate, 10).await;

    let refusal = server.begin("a", json!({"text": "x"})).await.unwrap();
    assert_eq!((refusal.status, &refusal.json["error"]["code"]), (503, &json!("analyzer_unavailable")));
    assert_eq!(refusal.headers["retry-after"], "1");

    let other = server.begin("b", json!({"text": "y"}));
    until_queued(&guard, 11).await;
    gate.release(SAFE);
    assert_eq!(gate.launched().await, u32::from('y'));
    gate.release(SAFE);
    assert_eq!(other.await.unwrap().json["is_safe"], true);
}

#[tokio::test]
async fn a_request_past_its_deadline_is_dropped_without_being_computed() {
    let (guard, mut gate) = held::guard("late", 1000, NEVER / 1000);
    let server = server("", &[&guard]).await;
    let occupant = server.occupy(&guard, &mut gate, 1).await;
    let waiting = server.begin("a", json!({"text": "x"}));
    until_queued(&guard, 2).await;

    // A paused clock jumps to the next timer.
    tokio::time::pause();
    for request in [occupant, waiting] {
        let reply = request.await.unwrap();
        assert_eq!(reply.status, 503);
        assert!(reply.json["error"]["message"].as_str().unwrap().contains("deadline"), "{}", reply.json);
    }
    tokio::time::resume();

    gate.release(SAFE);
    assert_nothing_is_left(&server, &mut gate).await;
}

#[tokio::test]
async fn a_caller_that_fails_open_is_blocked_before_it_would_give_up() {
    let detect = json!({"detectors": [{"detector_name": "slow"}], "payload": {"text": "x"}});
    let routes =
        [("/v1/classify", json!({"input": "x"}), "/jailbreak"), ("/v1/detect", detect, "/results/0/is_flagged")];

    for (earlier, (path, body, flag)) in routes.into_iter().enumerate() {
        let (guard, mut gate) = held::guard("slow", 1000, NEVER);
        let server = server("aliases = [{name = 'jailbreak'}]", &[&guard]).await;
        let waiting = tokio::spawn(server.send("a", path, body));
        gate.launched().await;

        tokio::time::pause();
        let paused_at = tokio::time::Instant::now();
        let reply = waiting.await.unwrap();
        assert!(paused_at.elapsed() < Duration::from_secs(30));
        tokio::time::resume();

        assert_eq!((reply.status, reply.json.pointer(flag)), (200, Some(&json!(true))));
        assert_eq!(server.judgements("slow", "analyzer_unavailable"), Some(earlier + 1));
        assert_eq!(server.audit().await[0]["error"], "analyzer_unavailable");
    }
}

#[tokio::test]
async fn a_device_that_fails_fails_its_waiters_and_the_probes() {
    let (guard, mut gate) = held::guard("failing", 1000, NEVER);
    let server = server("", &[&guard]).await;
    let occupant = server.occupy(&guard, &mut gate, 1).await;
    assert_eq!(server.send("", "/health", Value::Null).await.status, 200);

    drop(gate);
    assert!(occupant.await.unwrap().json["error"]["message"].as_str().unwrap().contains("has failed"));
    for probe in ["/health", "/ready"] {
        assert_eq!(server.send("", probe, Value::Null).await.status, 503);
    }
}

const CASCADE: &str = "cascades = [{id = 'both', first = 'fast', second = 'large', keep_first_on_error = true}]";

#[tokio::test]
async fn an_overloaded_first_guard_hands_over_and_that_is_not_remembered() {
    let (fast, mut fast_gate) = held::guard("fast", 10, NEVER);
    let (large, mut large_gate) = held::guard("large", 10, NEVER);
    let server = server(CASCADE, &[&fast, &large]).await;
    let occupant = server.occupy(&fast, &mut fast_gate, 10).await;
    let turn = json!({"text": "x", "model_id": "both", "scope": "conversation"});

    large_gate.release(SAFE);
    assert_eq!(server.begin("a", turn.clone()).await.unwrap().json["decided_by"], "large");
    assert_eq!(large_gate.launched().await, u32::from('x'));

    fast_gate.release(SAFE);
    occupant.await.unwrap();
    fast_gate.release(SAFE);
    assert_eq!(server.begin("a", turn).await.unwrap().json["decided_by"], "fast");
}

#[tokio::test]
async fn overload_keeps_the_first_verdict_only_for_a_call_too_small_to_cause_it() {
    let (fast, fast_gate) = held::guard("fast", 1000, NEVER);
    let (large, mut large_gate) = held::guard("large", 10, NEVER);
    let server = server(CASCADE, &[&fast, &large]).await;
    let _occupant = server.occupy(&large, &mut large_gate, 10).await;

    for (tokens, status) in [(CONTEXT, 200), (CONTEXT + 1, 503)] {
        fast_gate.release(UNSURE);
        let reply = server.begin("a", json!({"text": "x".repeat(tokens), "model_id": "both"})).await.unwrap();
        assert_eq!(reply.status, status, "{}", reply.json);
    }
    assert_eq!(server.audit().await[0]["second_error"], "analyzer_unavailable");
}

#[tokio::test]
async fn a_call_is_admitted_whole_or_not_at_all() {
    let (free, mut free_gate) = held::guard("free", 10, NEVER);
    let (busy, mut busy_gate) = held::guard("busy", 10, NEVER);
    let server = server("", &[&free, &busy]).await;
    let _occupant = server.occupy(&busy, &mut busy_gate, 10).await;

    let items = json!([{"text": "x", "model_id": "free"}, {"text": "x", "model_id": "busy"}]);
    assert_eq!(server.send("a", "/v1/classify/batch", json!({"items": items})).await.status, 503);
    assert_nothing_is_left(&server, &mut free_gate).await;
}

/// A batch whose first item fills the queue of `large`, and whose second item the cascade sends there.
fn batch_that_meets_itself() -> Value {
    json!({"items": [{"text": "x".repeat(CONTEXT), "model_id": "large"}, {"text": "y", "model_id": "both"}]})
}

#[tokio::test]
async fn a_cascade_is_not_refused_for_the_other_items_of_its_own_call() {
    let (fast, fast_gate) = held::guard("fast", 1000, NEVER);
    let (large, large_gate) = held::guard("large", 10, NEVER);
    let server = server(CASCADE, &[&fast, &large]).await;

    fast_gate.release(UNSURE);
    let batch = tokio::spawn(server.send("a", "/v1/classify/batch", batch_that_meets_itself()));
    until_queued(&large, CONTEXT + 1).await;

    large_gate.release(SAFE);
    large_gate.release(-SAFE);
    let result = &batch.await.unwrap().json["results"][1];
    assert_eq!(json!([result["decided_by"], result["is_safe"]]), json!(["large", false]));
}

#[tokio::test]
async fn a_cascade_that_finds_no_room_fails_only_its_own_items() {
    let (fast, mut fast_gate) = held::guard("fast", 10, NEVER);
    let (large, mut large_gate) = held::guard("large", 10, NEVER);
    let (other, other_gate) = held::guard("other", 10, NEVER);
    let server = server(CASCADE, &[&fast, &large, &other]).await;
    let _occupants = [server.occupy(&fast, &mut fast_gate, 10).await, server.occupy(&large, &mut large_gate, 10).await];

    other_gate.release(SAFE);
    let items = json!([{"text": "x", "model_id": "other"}, {"text": "x", "model_id": "both"}]);
    let results = &server.send("a", "/v1/classify/batch", json!({"items": items})).await.json["results"];
    assert_eq!(json!([results[0]["is_safe"], results[1]["error"]["code"]]), json!([true, "analyzer_unavailable"]));
}

#[tokio::test]
async fn parallel_steps_are_admitted_together_and_a_detector_still_blocks() {
    let (free, mut free_gate) = held::guard("free-step", 100, NEVER);
    let (full, mut full_gate) = held::guard("full-step", 10, NEVER);
    let file = "pipelines = [{id = 'all', steps = [{guard = 'free-step'}, {guard = 'full-step'}, {guard = 'pii'}]}]";
    let server = server(file, &[&free, &full]).await;
    let _occupant = server.occupy(&full, &mut full_gate, 10).await;

    let refused = server.send("a", "/v1/classify", json!({"model_id": "all", "text": "hello"})).await;
    assert_eq!(refused.status, 503);

    let blocked = server.send("a", "/v1/classify", json!({"model_id": "all", "text": "jo@example.com"})).await.json;
    let outcomes = blocked["steps"].as_array().unwrap().iter().map(|step| step["outcome"].as_str().unwrap());
    assert_eq!(outcomes.collect::<Vec<_>>(), ["skipped", "failed", "blocked"]);
    assert_nothing_is_left(&server, &mut free_gate).await;
}

#[tokio::test]
async fn the_steps_of_a_pipeline_share_one_deadline() {
    const DEADLINE: Duration = Duration::from_secs(30);
    let (first, mut first_gate) = held::guard("first-step", 100, DEADLINE);
    let (second, mut second_gate) = held::guard("second-step", 100, DEADLINE);
    let file =
        "pipelines = [{id = 'all', mode = 'sequential', steps = [{guard = 'first-step'}, {guard = 'second-step'}]}]";
    let server = server(file, &[&first, &second]).await;

    let started = tokio::time::Instant::now();
    let request = server.begin("a", json!({"model_id": "all", "text": "hello"}));
    first_gate.launched().await;

    // A paused clock would jump to the deadline while the test waits for a device's thread.
    tokio::time::pause();
    tokio::time::advance(DEADLINE / 2).await;
    tokio::time::resume();

    first_gate.release(SAFE);
    second_gate.launched().await;

    tokio::time::pause();
    assert_eq!(request.await.unwrap().status, 503);
    assert!(started.elapsed() < DEADLINE * 3 / 2);
}
