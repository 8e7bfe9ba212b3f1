//! What only softgpu, the PTX interpreter, can show: exact counts of work, injected faults, and cards that are not there.

mod eight_bit;
mod encoders;
mod reasoning;

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

fn on_gpu(model: &str, variables: &[(&str, &str)]) -> Command {
    let mut command =
        Server::command(&["--model", model, "--request-timeout-ms", "600000", "--pass-timeout-ms", "600000"]);
    command.env("SHIELDSERVE_DEVICE", "cuda").envs(variables.iter().copied());
    command
}

/// A checkpoint of a published size whose weights are a hole in a sparse file.
fn hollow(size: &str) -> TempDir {
    let [width, mlp, layers, heads, kv_heads, head] = match size {
        "2b" => [2304, 9216, 26, 8, 4, 256],
        "9b" => [3584, 14336, 42, 16, 8, 256],
        _ => [4608, 36864, 46, 32, 16, 128],
    };
    let folder = copy_fixture("like-27b");
    let sizes = json!({
        "hidden_size": width, "intermediate_size": mlp, "num_hidden_layers": layers, "num_attention_heads": heads,
        "num_key_value_heads": kv_heads, "head_dim": head, "vocab_size": 256_000, "max_position_embeddings": 8192,
    });
    edit_config(folder.path(), &sizes);
    let mut shapes = vec![("embed_tokens".to_owned(), vec![256_000, width]), ("norm".to_owned(), vec![width])];
    for layer in 0..layers {
        let attention = [
            ("q", [heads * head, width]),
            ("k", [kv_heads * head, width]),
            ("v", [kv_heads * head, width]),
            ("o", [width, heads * head]),
        ];
        shapes.extend(attention.map(|(name, shape)| (format!("layers.{layer}.self_attn.{name}_proj"), shape.to_vec())));
        let feedforward = [("gate", [mlp, width]), ("up", [mlp, width]), ("down", [width, mlp])];
        shapes.extend(feedforward.map(|(name, shape)| (format!("layers.{layer}.mlp.{name}_proj"), shape.to_vec())));
        let norms = ["input", "post_attention", "pre_feedforward", "post_feedforward"];
        shapes.extend(norms.map(|name| (format!("layers.{layer}.{name}_layernorm"), vec![width])));
    }

    write_holes(&folder, shapes.into_iter().map(|(name, shape)| (format!("model.{name}.weight"), shape)));
    folder
}

/// Replaces a checkpoint's tensors. They are BF16, but for the bytes of MXFP4.
fn write_holes(folder: &TempDir, shapes: impl IntoIterator<Item = (String, Vec<u64>)>) {
    let mut header = json!({});
    let mut end = 0_u64;
    for (name, shape) in shapes {
        let (dtype, bytes) =
            if name.ends_with("_blocks") || name.ends_with("_scales") { ("U8", 1) } else { ("BF16", 2) };
        let start = end;
        end += bytes * shape.iter().product::<u64>();
        header[name] = json!({"dtype": dtype, "shape": shape, "data_offsets": [start, end]});
    }

    let header = header.to_string();
    let mut file = std::fs::File::create(folder.path().join("model.safetensors")).unwrap();
    file.write_all(&[&(header.len() as u64).to_le_bytes(), header.as_bytes()].concat()).unwrap();
    file.set_len(8 + header.len() as u64 + end).unwrap();
}

fn dry(folder: &TempDir, card: &str) -> Command {
    let mut command = on_gpu(folder.path().to_str().unwrap(), &[("SOFTGPU_DRY", "1"), ("SOFTGPU_MODEL", card)]);
    command.arg("--no-self-test");
    command
}

struct Traced {
    server: Server,
    trace: tempfile::NamedTempFile,
}

impl Traced {
    fn new(command: &mut Command) -> Self {
        let trace = tempfile::NamedTempFile::new().unwrap();
        Self { server: Server::launch(command.env("SOFTGPU_TRACE", trace.path())), trace }
    }

    /// All that the device has done since the server started.
    fn events(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(self.trace.path()).unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn work_for(&self, items: &[Value]) -> Work {
        self.work_during(|server| {
            for result in batch(server, items.to_vec()) {
                assert_eq!(result["status"], "OK", "{result}");
            }
        })
    }

    fn work_during(&self, ask: impl FnOnce(&Server)) -> Work {
        let earlier_events = self.events().len();
        let earlier_passes = self.server.metric("forward_passes_total");
        let earlier_tokens = self.server.metric("computed_tokens_total");

        ask(&self.server);

        Work {
            events: self.events().split_off(earlier_events),
            passes: (self.server.metric("forward_passes_total") - earlier_passes) as usize,
            tokens: (self.server.metric("computed_tokens_total") - earlier_tokens) as u64,
        }
    }
}

/// What the device did for one batch.
struct Work {
    events: Vec<Value>,
    passes: usize,
    tokens: u64,
}

impl Work {
    /// The events of one kind. There must be some, since any bound holds for none.
    #[track_caller]
    fn all(&self, op: &str) -> Vec<&Value> {
        let events: Vec<_> = self.events.iter().filter(|event| event["op"] == op).collect();
        assert!(!events.is_empty(), "there is no {op}");
        events
    }

    /// The launches of one kernel, or the copies in one direction. There must be some.
    #[track_caller]
    fn named(&self, op: &str, name: &str) -> Vec<&Value> {
        let mut events = self.all(op);
        events.retain(|event| event["name"] == name);
        assert!(!events.is_empty(), "there is no {op} of {name}");
        events
    }

    fn kinds(&self) -> BTreeSet<&str> {
        self.events.iter().map(|event| string(&event["op"])).collect()
    }
}

fn sum(events: &[&Value], key: &str) -> u64 {
    events.iter().map(|event| event[key].as_u64().unwrap_or_else(|| panic!("no {key} in {event}"))).sum()
}

#[test]
#[ignore = "needs softgpu"]
fn a_pass_has_nine_launches_a_layer_one_wait_and_no_allocation() {
    const LAYERS: usize = 26;
    const LAYER_WEIGHTS: u64 = 2304 * (4096 + 2048 + 3 * 9216);
    const KV_WEIGHTS: u64 = 2304 * 2048;

    let folder = hollow("2b");
    let traced = Traced::new(dry(&folder, "a100").args(["--max-batch-tokens", "8192"]));
    let request = |number: usize, length: usize| json!({"text": format!("{number}{}", "漢".repeat(length))});
    for items in [
        vec![request(0, 5)],
        (1..60).map(|number| request(number, 5)).collect(),
        (60..64).map(|number| request(number, 2600)).collect(),
    ] {
        let work = traced.work_for(&items);
        // There is no allocation, free, memset or error.
        assert_eq!(work.kinds(), BTreeSet::from(["copy", "gemm", "launch", "sync"]));

        let launches = work.all("launch").len() + work.all("gemm").len();
        assert!(launches <= work.passes * (9 * LAYERS + 4), "{launches} launches in {} passes", work.passes);
        assert_eq!(work.all("sync").len(), work.passes);

        let copies = work.all("copy");
        assert!(copies.len() <= 2 * work.passes);
        assert!(copies.iter().all(|copy| copy["blocking"] == false));

        // Each of the four categories brings back two logits in FP32.
        let outputs = 4 * items.len() as u64;
        assert_eq!(sum(&work.named("copy", "dtoh"), "bytes"), outputs * 2 * 4);

        // The last layer computes keys and values for every token, and the rest only for the outputs.
        let for_every_token = (LAYERS as u64 - 1) * LAYER_WEIGHTS + KV_WEIGHTS;
        let multiplications = work.tokens * for_every_token + outputs * (LAYER_WEIGHTS - KV_WEIGHTS);
        assert_eq!(sum(&work.all("gemm"), "flops"), 2 * multiplications);
    }

    // Some pass was larger than this bucket.
    assert!(traced.server.labelled("batch_tokens_bucket", "4096") < traced.server.metric("batch_tokens_count"));
}

#[test]
#[ignore = "needs softgpu"]
fn kernels_neither_spill_nor_conflict_and_attention_skips_what_is_masked() {
    for (name, card, layers, heads, head_size) in
        [("like-2b", "l4", 3, 2, 256), ("like-27b", "a100", 4, 4, 128), ("like-27b", "h100", 4, 4, 128)]
    {
        let traced = Traced::new(&mut on_gpu(&fixture(name), &[("SOFTGPU_MODEL", card)]));
        let work = traced.work_for(&[json!({"text": "漢".repeat(200), "categories": ["harassment"]})]);
        assert_eq!(sum(&work.all("launch"), "spill_bytes"), 0);

        let attention = work.named("launch", &format!("attention_{head_size}"));
        assert_eq!(attention.len(), layers);
        assert_eq!(sum(&attention, "bank_conflicts"), 0);

        // Two matmuls over every pair of tokens. The causal mask leaves half of that, and the window far less.
        let dense = 4 * work.tokens * work.tokens * heads * head_size;
        let windowed = integer(&attention[0]["flops"]);
        let causal = integer(&attention[1]["flops"]);
        assert!(dense / 2 < causal && causal < dense * 11 / 20, "{causal} of {dense}");
        assert!(0 < windowed && windowed < dense / 8, "{windowed} of {dense}");

        // These kernels use whole 32-byte sectors, but for the few words of indices.
        for kernel in ["embed", "norm_add_norm", "geglu", "rope_and_store"] {
            let launches = work.named("launch", kernel);
            let fetched = 32 * sum(&launches, "sectors");
            let used = sum(&launches, "bytes");
            assert!(0 < fetched && fetched <= used * 21 / 20, "{kernel} fetches {fetched} bytes for {used}");
        }
    }
}

#[test]
#[ignore = "needs softgpu"]
fn a_lone_short_request_spreads_over_many_blocks() {
    let folder = hollow("2b");
    let work = Traced::new(&mut dry(&folder, "a100")).work_for(&[json!({"text": "Hello"})]);
    let attention = work.named("launch", "attention_256")[0];
    assert!(integer(&attention["grid"][0]) >= 90, "{attention}");
}

#[test]
#[ignore = "needs softgpu"]
fn a_large_pass_takes_wide_tiles_and_a_long_context_with_few_queries_is_shared_among_blocks() {
    let on_cpu = Server::start(&["--model", &fixture("like-27b")]);
    let traced =
        Traced::new(on_gpu(&fixture("like-27b"), &[("SOFTGPU_MODEL", "l4")]).args(["--max-batch-tokens", "4096"]));
    let request = json!({"text": "漢字".repeat(300), "categories": ["harassment"]});
    let exact = scores(&on_cpu.classify(&request).ok());

    let ask = |server: &Server| assert_close(&scores(&server.classify(&request).ok()), &exact, 0.03);
    let cold = traced.work_during(ask);
    assert_eq!(sum(&cold.named("launch", "wide_attention_128"), "bank_conflicts"), 0);

    // Only the last token is computed again. It has one tile for each of two KV heads, and about 1,900 keys.
    let warm = traced.work_during(ask);
    assert_eq!(warm.tokens, 1);
    assert_eq!(warm.named("launch", "attention_128")[1]["grid"][0], 2 * 7);
}

#[test]
#[ignore = "needs softgpu"]
fn attention_is_compiled_to_tensor_cores_and_asynchronous_copies() {
    for file in ["attention.ptx", "whole_attention.ptx"] {
        let ptx = std::fs::read_to_string(Path::new(env!("OUT_DIR")).join(file)).unwrap();
        assert!(["mma.sync", "ldmatrix", "cp.async.cg", ".target sm_80"].iter().all(|word| ptx.contains(word)));
        assert!(!ptx.contains("tanh.approx"));
    }
}

#[test]
#[ignore = "needs softgpu"]
fn each_size_starts_where_it_fits_and_is_refused_where_it_does_not() {
    for (size, card, limit) in [("9b", "l4", 16_000), ("27b", "a100", 32_000)] {
        let folder = hollow(size);
        let server = Server::launch(&mut dry(&folder, card));
        let model = &server.get("/v1/models").ok()["data"][0];
        assert_eq!(json!([model["max_prompt_chars"], model["max_model_len"]]), json!([limit, 8192]));
        assert_eq!(scores(&server.classify(&json!({"text": "漢".repeat(2600)})).ok()).len(), 4);
    }
    assert_refuses(&mut dry(&hollow("27b"), "l4"), &["too little memory", "is free", "50.7 GiB of weights"]);
}

#[test]
#[ignore = "needs softgpu"]
fn a_device_that_is_absent_full_or_wrong_never_serves() {
    assert_refuses(&mut on_gpu("demo", &[("SOFTGPU_DEVICES", "0")]), &["no CUDA device", "nvidia-smi"]);
    assert_refuses(on_gpu("demo", &[]).args(["--dtype", "f32"]), &["bf16 only", "fp8 or int8"]);
    assert_refuses(
        &mut on_gpu("demo", &[("SOFTGPU_FAULT", &format!("oom-file:{}", fixture("demo.json")))]),
        &["cannot allocate"],
    );
    // A dry device computes nothing, which the check at start must notice.
    assert_refuses(&mut on_gpu("demo", &[("SOFTGPU_DRY", "1")]), &["kernel check failed"]);
    assert!(
        Server::launch(on_gpu("demo", &[("SOFTGPU_DEVICES", "0")]).args(["--device", "auto"]))
            .log()
            .contains("running on the CPU")
    );
}

#[test]
#[ignore = "needs softgpu"]
fn a_device_lost_in_mid_pass_gives_errors_and_no_verdict() {
    let mut server = Server::launch(on_gpu("demo", &[("SOFTGPU_FAULT", "launch:7")]).arg("--no-self-test"));
    for result in batch(&server, vec![json!({"text": HARMLESS}); 3]) {
        assert_eq!(result["error"]["code"], "analyzer_unavailable", "{result}");
    }
    server.get("/health").refused(503, "analyzer_unavailable", "every device");
    assert_eq!(server.exit_status(), 2);
}

#[test]
#[ignore = "needs softgpu"]
fn two_devices_share_the_work_and_agree_and_one_can_carry_on() {
    let folder = TempDir::new().unwrap();
    let fault = folder.path().join("fault");
    let mut command =
        on_gpu("demo", &[("SOFTGPU_DEVICES", "2"), ("SOFTGPU_FAULT", &format!("file:{}", fault.display()))]);
    let server = Server::launch(command.args(["--device", "cuda:0,1"]));
    let ask = || server.classify(&json!({"text": HARMFUL}));
    let first = ask().ok();
    let second = ask().ok();
    assert_eq!(scores(&first), scores(&second));
    assert_eq!(["cuda:0", "cuda:1"].map(|device| server.labelled("forward_passes_total", device)), [1.0, 1.0]);

    std::fs::write(&fault, "").unwrap();
    ask().refused(503, "analyzer_unavailable", "has failed");
    std::fs::remove_file(&fault).unwrap();
    for _ in 0..3 {
        assert_close(&scores(&ask().ok()), &scores(&first), DEMO_ON_CUDA);
    }
    assert_eq!(server.get("/ready").status, 200);
    assert_eq!(server.metric("device_up"), 1.0);
}

#[test]
#[ignore = "needs softgpu"]
fn a_model_may_have_a_device_of_its_own() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "[[models]]\nid = 'demo'\ndevice = 'cuda:1'").unwrap();
    let server = Server::launch(
        on_gpu("demo", &[("SOFTGPU_DEVICES", "2")])
            .args(["--model", &fixture("like-2b"), "--config"])
            .arg(config.path()),
    );
    let models = server.get("/v1/models").ok()["data"].take();
    assert_eq!(json!([models[0]["devices"], models[1]["devices"]]), json!([["cuda:1"], ["cuda:0"]]));
    assert_eq!(server.classify(&json!({"text": HARMFUL})).ok()["is_safe"], false);
}

#[test]
#[ignore = "needs softgpu"]
fn doctor_fails_only_on_a_gpu_that_is_chosen() {
    let fault = tempfile::NamedTempFile::new().unwrap();
    let doctor = |device: &str| {
        let mut command = shieldserve(&["doctor", "--model", "demo", "--device", device]);
        run(command.env("SOFTGPU_FAULT", format!("oom-file:{}", fault.path().display())))
    };

    // The card opens, since that allocates nothing, and fails once a model is put on it.
    let unchosen = doctor("cpu");
    assert!(unchosen.status == 0 && unchosen.out.contains("cuda:0"), "{}", unchosen.out);

    let chosen = doctor("cuda");
    assert!(chosen.status == 2 && chosen.out.contains("cannot allocate"), "{}", chosen.out);
}
