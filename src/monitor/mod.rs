//! Metrics, logs and traces.
//!
//! Any layer records a metric under one of the [`names`], which are declared here with their help texts. Only the server
//! installs [`Metrics`], so elsewhere recording does nothing.

pub mod traces;

use std::io::IsTerminal;

use anyhow::Result;
use metrics::{describe_counter, describe_gauge, describe_histogram};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use tracing_subscriber::EnvFilter;

macro_rules! metrics {
    ($($describe:ident $constant:ident $name:literal $help:literal;)*) => {
        pub mod names {
            $(pub const $constant: &str = concat!("shieldserve_", $name);)*
        }

        fn describe() {
            $($describe!(names::$constant, $help);)*
        }
    };
}

metrics! {
    describe_histogram REQUEST_DURATION "request_duration_seconds" "Time from a request's headers to its reply.";
    describe_histogram QUEUE_DURATION "queue_duration_seconds" "Time that a text waited for its first pass.";
    describe_histogram FORWARD_DURATION "forward_duration_seconds" "Time of a forward pass.";
    describe_histogram PIPELINE_STEP_DURATION "pipeline_step_duration_seconds" "Time that a step of a pipeline took.";
    describe_histogram BATCH_TOKENS "batch_tokens" "Tokens in a forward pass.";
    describe_histogram SCORE "score" "Scores, by category.";
    describe_counter REQUESTS "requests_total" "HTTP requests, but for the probes and metrics. Status 499: the caller left.";
    describe_counter JUDGEMENTS "judgements_total" "Texts, by outcome: safe, unsafe, labelled, embedded, not_judged or an error code.";
    describe_counter FORWARD_PASSES "forward_passes_total" "Forward passes.";
    describe_counter COMPUTED_TOKENS "computed_tokens_total" "Tokens that went through the model.";
    describe_counter GENERATED_TOKENS "reasoning_tokens_total" "Tokens that a reasoning guard wrote while it thought.";
    describe_counter CACHED_TOKENS "cache_hit_tokens_total" "Distinct tokens of requests that came from the KV cache.";
    describe_counter VIOLATIONS "violations_total" "Violations, by category.";
    describe_counter CASCADE_DECISIONS "cascade_decisions_total" "Verdicts of cascades, by who decided: first, second, or first_kept after an error.";
    describe_counter PIPELINE_STEPS "pipeline_steps_total" "Steps of pipelines, by outcome: passed, flagged, redacted, blocked, skipped or failed.";
    describe_counter SCREEN_DECISIONS "screen_decisions_total" "Texts that a screen looked at, by outcome: cleared or passed_on.";
    describe_counter SCREEN_FLAGS "screen_flags_total" "Texts that a screen passed on, and that the model then flagged.";
    describe_counter SCREEN_AUDITS "screen_audits_total" "Cleared texts that were judged in full all the same, by outcome: agreed or missed.";
    describe_counter DEVICE_BUSY "device_busy_seconds_total" "Time that a device spent in forward passes.";
    describe_counter RELOADS "config_reloads_total" "Reloads of the configuration file, by result.";
    describe_counter AUDIT_FAILURES "audit_failures_total" "Lines that could not be written to the audit log.";
    describe_counter RATE_LIMIT_FALLBACKS "rate_limit_fallbacks_total" "Requests that this replica counted on its own, because the store gave no answer.";
    describe_gauge RATE_LIMIT_STORE_UP "rate_limit_store_up" "1 while rate limits are shared, 0 while their store is slow or down.";
    describe_gauge QUEUED_TOKENS "queued_tokens" "Distinct tokens of the requests that are admitted and not yet answered.";
    describe_gauge MAX_BATCH_TOKENS "max_batch_tokens" "Tokens in a full pass, as set or as chosen from the measured rate.";
    describe_gauge SCREEN_MAX_MISS "screen_max_miss" "The share of flags that a model's screen was calibrated to miss at most.";
    describe_gauge KV_PAGES_IN_USE "kv_pages_in_use" "KV pages held by live requests. A page is one token.";
    describe_gauge KV_PAGES "kv_pages" "KV pages in the pool.";
    describe_gauge DEVICE_UP "device_up" "1 while the device serves, 0 once it has been given up.";
    describe_gauge CONFIG_VALID "config_valid" "0 while the configuration file is refused and older settings apply.";
}

#[derive(Clone)]
pub struct Metrics(PrometheusHandle);

impl Metrics {
    pub fn install() -> Result<Self> {
        let seconds =
            [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 180.0, 600.0];
        // A detector takes microseconds.
        let step_seconds = [&[0.000_05, 0.000_25], &seconds[..]].concat();
        let tokens: Vec<f64> = (4..=15).map(|power| f64::from(1 << power)).collect();
        let scores = [0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99];

        let handle = PrometheusBuilder::new()
            .set_buckets(&seconds)?
            .set_buckets_for_metric(Matcher::Full(names::BATCH_TOKENS.to_owned()), &tokens)?
            .set_buckets_for_metric(Matcher::Full(names::SCORE.to_owned()), &scores)?
            .set_buckets_for_metric(Matcher::Full(names::PIPELINE_STEP_DURATION.to_owned()), &step_seconds)?
            .install_recorder()?;
        describe();
        Ok(Self(handle))
    }

    /// Folds recorded samples into buckets. Without it they pile up until the next scrape.
    pub fn upkeep(&self) {
        self.0.run_upkeep();
    }

    pub fn render(&self) -> String {
        let mut page = String::new();
        for line in self.0.render().lines() {
            page.push_str(busy_time_in_seconds(line).as_deref().unwrap_or(line));
            page.push('\n');
        }
        page
    }
}

/// Counters hold integers, so busy time is counted in microseconds. `None` for the line of another metric.
fn busy_time_in_seconds(line: &str) -> Option<String> {
    if !line.starts_with(names::DEVICE_BUSY) {
        return None;
    }
    let (series, microseconds) = line.rsplit_once(' ')?;
    Some(format!("{series} {}", microseconds.parse::<f64>().ok()? / 1e6))
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Logs to standard error at `level`, unless RUST_LOG says otherwise.
pub fn init_logs(format: LogFormat, level: &str) {
    let filter =
        EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(format!("error,shieldserve={level}")));
    let builder = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    let builder = builder.log_internal_errors(false);

    match format {
        LogFormat::Text => {
            builder.with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).init()
        }
        LogFormat::Json => builder.json().flatten_event(true).init(),
    }
}
