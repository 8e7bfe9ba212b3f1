//! What the benchmarks in Rust time. Each function sets something up, and returns one repetition of it.

use std::sync::Arc;

use clap::ValueEnum;
use half::bf16;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::batch::Output;
use crate::batch::{Job, Pass};
use crate::checkpoint::Weight;
use crate::config::{Config, Keys};
use crate::engine::scheduler::Scheduler;
use crate::guard::descriptor::SHIELDGEMMA;
use crate::guard::prompt::Prompter;
use crate::input::Input;
use crate::ops::cpu::{CpuOps, Isa, KernelPlan};
use crate::ops::{Addend, Capacity, Embeddings, Norm, Ops, Projection, Rows, Sublayer};
use crate::options::Precision;
use crate::scan::keywords::{KEYWORD, Phrase};
use crate::scan::{Encodings, Keywords, Pii, Scanner, Secrets};
use crate::service::{Service, Submission};

fn random_matrix(rows: usize, columns: usize) -> Weight {
    let mut rng = SmallRng::seed_from_u64(0);
    let values: Vec<bf16> = (0..rows * columns).map(|_| bf16::from_f32(rng.random_range(-0.03..0.03))).collect();
    Weight::from_bf16(&values, columns)
}

/// A step (`qkv`, `attention`, `gate_up` or `down`) of one of 2b's layers on the CPU, over one prompt.
pub fn step(
    name: &'static str,
    dtype: &str,
    tokens: usize,
) -> anyhow::Result<impl FnMut() -> anyhow::Result<()> + use<>> {
    let config = crate::network::parse(br#"{"model_type": "gemma2", "num_hidden_layers": 1}"#)?.config();
    let precision = Precision::from_str(dtype, true).map_err(anyhow::Error::msg)?;
    let plan = KernelPlan::new(Isa::checked()?, precision, [true; 2], &config);
    let capacity = Capacity { rows: tokens, pages: tokens, context: tokens, labels: 2, probe_outputs: 0 };
    let threads = Arc::new(rayon::ThreadPoolBuilder::new().build()?);
    let mut ops = CpuOps::new(threads, plan, &config, capacity)?;

    // Token n has the id n, and lies on page n.
    let ids: Vec<u32> = (0..tokens as u32).collect();
    let mut pass = Pass::default();
    pass.push(&ids, &ids, true);

    let embeddings = Embeddings {
        tokens: random_matrix(tokens, config.hidden_size),
        scale: 1.0,
        positions: None,
        token_types: None,
    };
    let norm = Norm { weight: vec![1.0; config.hidden_size], bias: None, replaces_residual: false };
    let qkv = ops.matrix(Sublayer::Attention, &[random_matrix(config.qkv_width(), config.hidden_size).into()])?;
    let up = random_matrix(config.intermediate_size, config.hidden_size).into();
    let gate_up = ops.gated_matrix(&up, &up)?;
    let down = ops.matrix(Sublayer::Mlp, &[random_matrix(config.hidden_size, config.intermediate_size).into()])?;

    // The steps before the one that is timed run once, to fill its inputs.
    ops.embed(&pass, &embeddings, &norm)?;
    ops.project(Rows::All(&pass), Projection::QueriesKeysValues, &qkv)?;
    ops.rotate_and_store(Rows::All(&pass), 0, false, None)?;
    if matches!(name, "gate_up" | "down") {
        ops.norm_add_norm(Rows::All(&pass), Addend::Branch(None), &norm, Sublayer::Mlp)?;
        ops.expand(Rows::All(&pass), &gate_up)?;
    }

    Ok(move || {
        CpuOps::enter(&ops.context(), || match name {
            "qkv" => ops.project(Rows::All(&pass), Projection::QueriesKeysValues, &qkv),
            "attention" => ops.attend(Rows::All(&pass), 0, None, None, None),
            "gate_up" => ops.expand(Rows::All(&pass), &gate_up),
            _ => ops.project(Rows::All(&pass), Projection::MlpOutput, &down),
        })
    })
}

/// Builds the four default prompts of a text.
pub fn prompts(tokenizer: &[u8]) -> anyhow::Result<impl Fn(&str) -> anyhow::Result<Vec<Vec<u32>>> + use<>> {
    let prompter = Prompter::new(tokenizer, &SHIELDGEMMA, 256_000)?;
    let guidelines: Vec<&str> = SHIELDGEMMA.categories[..4].iter().filter_map(|known| known.wording(false)).collect();
    Ok(move |text: &str| Ok(prompter.build(text, None, &guidelines)?))
}

/// Queues this many new four-category requests with CUDA's limits, and plans and finishes their passes.
pub fn scheduling(requests: u32) -> impl FnMut() -> usize {
    const PASS_TOKENS: usize = 8192;
    const POOL_PAGES: usize = 65_536;
    const CATEGORIES: u32 = 4;
    const LABELS: usize = 2;
    // A prompt is a preamble that all share, then the request's text, and then the category's guideline.
    const PREAMBLE_TOKENS: u32 = 29;
    const TEXT_TOKENS: usize = 35;
    const GUIDELINE_TOKENS: usize = 95;

    let mut scheduler = Scheduler::paged(PASS_TOKENS, POOL_PAGES);
    let tenant = Arc::from("");
    let mut text = 0_u32;

    move || {
        for _ in 0..requests {
            text += 1;
            let prompt = |category: u32| {
                (0..PREAMBLE_TOKENS).chain([text; TEXT_TOKENS]).chain([category; GUIDELINE_TOKENS]).collect()
            };
            let job = Job::new(Output::NextTokenLogits, (0..CATEGORIES).map(prompt).collect());
            scheduler.submit(&tenant, job, ());
        }

        let mut ended = 0;
        while let Some(pass) = scheduler.start(|()| ()) {
            scheduler.prepare();
            let logits = vec![vec![0.0; LABELS]; pass.outputs.len()];
            ended += scheduler.finish(logits).len();
        }
        ended
    }
}

/// Counts the matches of a kind of scanner in a text. The phrases are for `keywords`.
pub fn scanner(kind: &str, phrases: &[String]) -> anyhow::Result<impl Fn(&str) -> usize + use<>> {
    let scanner: Box<dyn Scanner> = match kind {
        "pii" => Box::new(Pii),
        "secrets" => Box::new(Secrets),
        "encodings" => Box::new(Encodings),
        _ => {
            let phrases = phrases.iter().map(|phrase| Phrase::new(phrase, KEYWORD));
            Box::new(Keywords::new(phrases.collect::<anyhow::Result<_>>()?, Vec::new())?)
        }
    };
    Ok(move |text: &str| scanner.scan(text).len())
}

/// Has a text judged by a pipeline that redacts personal data and secrets, and blocks these phrases.
pub fn pipeline(phrases: &[String]) -> anyhow::Result<impl FnMut(&str) -> anyhow::Result<bool> + use<>> {
    let file = format!(
        "detectors = [{{ id = 'banned', kind = 'keywords', words = {} }}]
        [[pipelines]]
        id = 'inbound'
        steps = [{{ guard = 'pii', action = 'redact' }}, {{ guard = 'secrets', action = 'redact' }}, {{ guard = 'banned' }}]",
        serde_json::json!(phrases)
    );
    let service = Service::local(Config::parse(file.as_bytes(), "".as_ref(), &[], Keys::Skipped)?.settings);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    runtime.block_on(service.start(Vec::new()))?;
    Ok(move |text: &str| {
        let submission = Submission::new(Input::rewritable_text(text.into()));
        Ok(runtime.block_on(service.local_caller().judge(submission))?.is_safe())
    })
}
