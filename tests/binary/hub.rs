//! Downloads, from a mock of the Hub on loopback.

mod etags;
mod mirror;
mod redirects;

use std::collections::VecDeque;
use std::process::Command;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{Method, Response};
use parking_lot::Mutex;
use serde_json::json;
use sha2::Digest;
use tempfile::TempDir;

use crate::harness::*;

const TOKEN: &str = "hf_secret_token";
const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
const SHARD: &str = "model-00002-of-00002.safetensors";
/// With the fixture that each one holds.
const REPOSITORIES: [(&str, &str); 5] = [
    ("acme/guard", "like-2b"),
    ("nvidia/llama-3.1-nemoguard-8b-content-safety", "lora"),
    ("acme/base", "llama"),
    ("acme/old", "deberta-v2"),
    ("acme/words", "roberta"),
];

/// What the storage host does to one download of `SHARD`.
#[derive(Clone, Copy)]
enum Fault {
    Status(u16),
    ErrorPage,
    Flipped,
    Half,
    IgnoredRange,
}

#[derive(Default)]
struct Mock {
    storage: String,
    faults: VecDeque<Fault>,
    downloads: Vec<String>,
    token_reached_storage: bool,
    /// Whether a file that is not there gets a 503, and not a 404.
    shaky: bool,
}

type Shared = State<Arc<Mutex<Mock>>>;

async fn hub(State(mock): Shared, request: Request) -> Response<Body> {
    let refuse = |status: u16, code: &str| {
        Response::builder().status(status).header("x-error-code", code).body(Body::empty()).unwrap()
    };
    let place = request.uri().path().split_once("/resolve/").and_then(|(repository, rest)| {
        Some((REPOSITORIES.iter().find(|(known, _)| *known == &repository[1..])?.1, rest.split_once('/')?))
    });
    let Some((folder, (revision, name))) = place else { return refuse(404, "RepoNotFound") };
    match request.headers().get("authorization") {
        None => return refuse(401, "GatedRepo"),
        Some(value) if *value != format!("Bearer {TOKEN}") => return refuse(403, "GatedRepo"),
        _ if !["main", "refs%2Fpr%2F1", COMMIT].contains(&revision) => return refuse(404, "RevisionNotFound"),
        _ => {}
    }
    let Ok(bytes) = std::fs::read(fixture(&format!("{folder}/{name}"))) else {
        return if mock.lock().shaky { refuse(503, "") } else { refuse(404, "EntryNotFound") };
    };
    let bytes = if name == "adapter_config.json" {
        String::from_utf8(bytes).unwrap().replace("../llama", "acme/base").into()
    } else {
        bytes
    };
    let reply = Response::builder().header("x-repo-commit", COMMIT);
    if name.ends_with(".safetensors") {
        let reply = reply
            .status(302)
            .header("location", format!("{}/{folder}/{name}", mock.lock().storage))
            .header("x-linked-size", bytes.len());
        reply.header("x-linked-etag", format!("\"{}\"", hex::encode(sha2::Sha256::digest(&bytes)))).body(Body::empty())
    } else if request.uri().query().is_none() {
        reply.status(307).header("location", format!("{}?cached", request.uri().path())).body(Body::empty())
    } else {
        let blob = [format!("blob {}\0", bytes.len()).as_bytes(), &bytes].concat();
        reply.header("etag", format!("W/\"{}\"", hex::encode(sha1::Sha1::digest(blob)))).body(bytes.into())
    }
    .unwrap()
}

async fn storage(State(mock): Shared, request: Request) -> Response<Body> {
    let (mut mock, (folder, name)) = (mock.lock(), request.uri().path()[1..].split_once('/').unwrap());
    mock.token_reached_storage |= request.headers().contains_key("authorization");
    let mut bytes = std::fs::read(fixture(&format!("{folder}/{name}"))).unwrap();
    if request.method() == Method::HEAD {
        return Response::new(bytes.into());
    }
    mock.downloads.push(name.to_owned());
    let range = request
        .headers()
        .get("range")
        .and_then(|range| range.to_str().ok()?.strip_prefix("bytes=")?.split('-').next()?.parse().ok());
    let reply = Response::builder();
    match (if name == SHARD { mock.faults.pop_front() } else { None }, range) {
        (Some(Fault::Status(status)), _) => {
            reply.status(status).header("retry-after", "0").body("<html>Sorry</html>".into())
        }
        (Some(Fault::ErrorPage), _) => reply.body("<html>Sign in to this network</html>".into()),
        (Some(Fault::Flipped), _) => {
            *bytes.last_mut().unwrap() ^= 1;
            reply.body(bytes.into())
        }
        (Some(Fault::Half), _) => {
            let broken = futures_util::stream::once(async {
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
                Err(std::io::Error::other("cut"))
            });
            let half = futures_util::stream::iter([Ok(bytes[..bytes.len() / 2].to_vec())]);
            reply
                .header("content-length", bytes.len())
                .body(Body::from_stream(futures_util::StreamExt::chain(half, broken)))
        }
        (None, Some(start)) => reply.status(206).body(bytes.split_off(start).into()),
        (Some(Fault::IgnoredRange) | None, _) => reply.body(bytes.into()),
    }
    .unwrap()
}

struct Hub {
    runtime: Option<tokio::runtime::Runtime>,
    mock: Arc<Mutex<Mock>>,
    endpoint: String,
    home: TempDir,
}

impl Hub {
    fn new(faults: &[Fault]) -> Self {
        let (runtime, mock) = (tokio::runtime::Runtime::new().unwrap(), Arc::new(Mutex::new(Mock::default())));
        let routers = [axum::Router::new().fallback(hub), axum::Router::new().fallback(storage)];
        let [endpoint, storage] = routers.map(|router| {
            let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
            let address = format!("http://{}", listener.local_addr().unwrap());
            runtime.spawn(axum::serve(listener, router.with_state(mock.clone())).into_future());
            address
        });
        *mock.lock() = Mock { storage, faults: faults.iter().copied().collect(), ..Mock::default() };
        Self { runtime: Some(runtime), mock, endpoint, home: TempDir::new().unwrap() }
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = shieldserve(arguments);
        command
            .env("HF_HUB_OFFLINE", "0")
            .env("HF_HUB_DISABLE_TELEMETRY", "1")
            .env("HF_ENDPOINT", &self.endpoint)
            .env("HF_HOME", self.home.path())
            .env("HF_TOKEN", TOKEN);
        command
    }

    fn cached(&self, path: &str) -> std::path::PathBuf {
        self.home.path().join("hub/models--acme--guard").join(path)
    }

    fn assert_serves(&self, spec: &str, offline: &str) {
        let server =
            Server::launch(self.command(&["serve", "--port", "0", "--model", spec]).env("HF_HUB_OFFLINE", offline));
        let case = &expected("like-2b")[0];
        let reply = server.classify(&json!({"text": case["request"]["text"], "model_id": "acme/guard"})).ok();
        assert_close(&scores(&reply), &numbers(&case["f32"]), 0.001);
    }
}

#[test]
fn a_gated_sharded_model_is_fetched_once_and_then_starts_without_the_hub() {
    let mut hub = Hub::new(&[]);
    for spec in ["acme/guard", "acme/guard@refs/pr/1", &format!("acme/guard@{COMMIT}")] {
        hub.assert_serves(spec, "0");
        hub.assert_serves(spec, "1");
    }
    assert_eq!(hub.mock.lock().downloads.len(), 2);
    assert!(!hub.mock.lock().token_reached_storage);
    // The layout of Python's cache.
    assert_eq!(std::fs::read_to_string(hub.cached("refs/main")).unwrap(), COMMIT);
    let hash = hex::encode(sha2::Sha256::digest(std::fs::read(fixture(&format!("like-2b/{SHARD}"))).unwrap()));
    assert_eq!(
        hub.cached(&format!("snapshots/{COMMIT}/{SHARD}")).read_link().unwrap().to_str().unwrap(),
        format!("../../blobs/{hash}")
    );
    hub.runtime = None;
    hub.assert_serves("acme/guard", "0");
}

#[test]
fn transient_faults_are_retried() {
    use Fault::*;
    for (faults, downloads) in
        [(&[Status(503), Status(429), ErrorPage, Flipped][..], 6), (&[Half], 3), (&[Half, IgnoredRange], 3)]
    {
        let hub = Hub::new(faults);
        hub.assert_serves("acme/guard", "0");
        assert_eq!(hub.mock.lock().downloads.len(), downloads);
    }
}

#[test]
fn a_file_that_never_arrives_whole_is_not_cached() {
    for (fault, cause) in [(Fault::ErrorPage, "size"), (Fault::Flipped, "hash"), (Fault::Status(500), "500")] {
        let hub = Hub::new(&[fault; 5]);
        assert_refuses(&mut hub.command(&["pull", "acme/guard"]), &[SHARD, cause]);
        // The configuration, the tokenizer, the index and the first shard.
        assert_eq!(std::fs::read_dir(hub.cached("blobs")).unwrap().count(), 4);
        assert!(!hub.cached("refs/main").exists());
    }
}

#[test]
fn pull_repairs_a_damaged_cache() {
    let hub = Hub::new(&[]);
    let folder = run(&mut hub.command(&["pull", "acme/guard"])).out;
    std::fs::write(std::path::Path::new(folder.trim()).join(SHARD), "damaged").unwrap();
    assert_refuses(&mut hub.command(&["classify", "a", "--model", "acme/guard"]), &[SHARD, "shieldserve pull"]);
    assert_eq!(run(&mut hub.command(&["pull", "acme/guard"])).status, 0);
    hub.assert_serves("acme/guard", "1");
}

#[test]
fn a_refusal_explains_access_and_hides_the_token() {
    let hub = Hub::new(&[]);
    assert_refuses(
        hub.command(&["pull", "acme/guard"]).env_remove("HF_TOKEN"),
        &["401", "No token", "Accept the licence", "HF_TOKEN"],
    );
    let Ran { out, err, .. } =
        run(hub.command(&["pull", "acme/guard"]).env("HF_TOKEN", "hf_unapproved").env("RUST_LOG", "trace"));
    assert!(err.contains("403") && err.contains("from HF_TOKEN was sent") && !(out + &err).contains("hf_unapproved"));
    assert_refuses(&mut hub.command(&["pull", "acme/guard@v9"]), &["no revision v9"]);
    assert_refuses(&mut hub.command(&["pull", "acme/other"]), &["acme/other was not found"]);
}

#[test]
fn doctor_judges_the_fit_without_downloading_weights() {
    let hub = Hub::new(&[]);
    let Ran { status, out, .. } = run(&mut hub.command(&["doctor", "--model", "acme/guard"]));
    assert!(
        status == 0 && out.contains("fits on cpu") && out.contains("largest errors") && !out.contains(TOKEN),
        "{out}"
    );
    assert!(hub.mock.lock().downloads.is_empty());
    let Ran { status, out, .. } = run(hub.command(&["doctor", "--model", "acme/guard"]).env_remove("HF_TOKEN"));
    assert!(status == 2 && out.contains("FAIL") && out.contains("Accept the licence"), "{out}");
}

#[test]
fn the_server_is_alive_and_not_ready_while_it_loads() {
    let (hub, silent) = (Hub::new(&[]), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let mut command = hub.command(&["serve", "--port", "0", "--model", "acme/guard"]);
    let mut server = Server::spawn(
        command.env("HF_ENDPOINT", format!("http://{}", silent.local_addr().unwrap())),
        TempDir::new().unwrap(),
    );
    assert_eq!(server.get("/health").status, 200);
    server.get("/ready").refused(503, "analyzer_unavailable", "loading");
    server.classify(&json!({"text": "a"})).refused(503, "analyzer_unavailable", "loading");
    server.signal(libc::SIGTERM);
    assert_eq!(server.exit_status(), 0);
}

#[test]
fn an_adapters_base_a_pickle_and_another_repositorys_tokenizer_are_pulled_and_then_load_offline() {
    let (hub, bare) = (Hub::new(&[]), copy_fixture("roberta"));
    std::fs::remove_file(bare.path().join("vocab.json")).unwrap();
    let path = bare.path().join("config.toml");
    let models = format!(
        "models = [{{id = '{}'}}, {{id = 'acme/old'}}, {{id = 'bare', path = '.', tokenizer = 'acme/words'}}]",
        REPOSITORIES[1].0
    );
    std::fs::write(&path, models).unwrap();
    let ran = run(hub.command(&["pull", "--config"]).arg(&path));
    assert_eq!((ran.status, ran.out.lines().count()), (0, 3), "{}", ran.err);
    // Of the tokenizer's repository, no weights.
    assert_eq!(hub.mock.lock().downloads, ["model.safetensors", "adapter_model.safetensors"]);
    let server =
        Server::launch(hub.command(&["serve", "--port", "0", "--config"]).arg(&path).env("HF_HUB_OFFLINE", "1"));
    let case = &expected("nemoguard")[0];
    assert_close(
        &numbers(&json!([server.classify(&case["request"]).ok()["score"]])),
        &[case["f32"].as_f64().unwrap()],
        0.001,
    );
    for (model, name) in [("acme/old", "deberta-v2"), ("bare", "roberta")] {
        let case = &expected(name)[0];
        let reply = server.post("/classify", &json!({"model": model, "input": case["input"]})).ok();
        assert_close(&numbers(&reply["data"][0]["probs"]), &softmax(&case["logits"]), 0.001);
    }
}

#[test]
fn cached_weights_start_without_word_of_optional_files_and_fetch_a_missing_tokenizer() {
    let hub = Hub::new(&[]);
    hub.assert_serves("acme/guard", "0");
    hub.mock.lock().shaky = true;
    hub.assert_serves("acme/guard", "0");
    std::fs::remove_file(hub.cached(&format!("snapshots/{COMMIT}/tokenizer.json"))).unwrap();
    hub.assert_serves(&format!("acme/guard@{COMMIT}"), "0");
}

#[test]
fn models_says_that_a_guard_is_cached_only_if_all_of_it_is() {
    const ADAPTER: &str = "nvidia/llama-3.1-nemoguard-8b-content-safety";
    let hub = Hub::new(&[]);
    let row = |name: &str| {
        let ran = run(&mut hub.command(&["models"]));
        assert_eq!((ran.status, &*ran.err), (0, ""));

        let line = ran.out.lines().find(|line| line.starts_with(name)).expect(&ran.out);
        line[name.len()..].split_whitespace().collect::<Vec<_>>().join(" ")
    };

    assert_eq!(row(ADAPTER), "Harm 8B yes no");
    assert_eq!(row("pii"), "Personal data Nothing");
    assert!(hub.mock.lock().downloads.is_empty());

    assert_eq!(run(&mut hub.command(&["pull", ADAPTER])).status, 0);
    assert_eq!(row(ADAPTER), "Harm 8B yes yes");

    std::fs::remove_dir_all(hub.home.path().join("hub/models--acme--base/blobs")).unwrap();
    assert_eq!(row(ADAPTER), "Harm 8B yes no");
}

#[test]
fn a_mistyped_name_gets_the_nearest_one() {
    let hub = Hub::new(&[]);
    let cases = [
        ("google/shieldgema-9b", Some("google/shieldgemma-9b")),
        ("llama-guard-3-8b", Some("meta-llama/Llama-Guard-3-8B")),
        ("Qwen3Guard", Some("Qwen/Qwen3Guard-Gen-4B")),
        ("gpt-oss", Some("openai/gpt-oss-safeguard-20b")),
        ("secret", Some("secrets")),
        ("dmeo", Some("demo")),
        ("google/shieldgemma-9b", None),
        ("acme/something-else", None),
        ("nonsense", None),
    ];

    for (typed, nearest) in cases {
        let ran = run(&mut hub.command(&["classify", "--model", typed, "Hello"]));
        let suggested = ran.err.split_once("Did you mean ").map(|(_, name)| name.trim_end().trim_end_matches('?'));
        assert_eq!((ran.status, suggested), (2, nearest), "{}", ran.err);
    }

    let server = Server::configured("models = [{ id = 'demo' }]", &[]);
    let native = server.classify(&json!({"text": "Hello", "model_id": "piii"}));
    native.refused(404, "model_not_found", "Did you mean pii?");

    let compatible = server.post("/v1/chat/completions", &json!({"messages": [user("Hello")], "model": "Demo"}));
    compatible.refused(404, "model_not_found", "Did you mean demo?");
}
