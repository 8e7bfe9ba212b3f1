//! The server's options.

use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::Result;
use serde::Deserialize;

use super::{Origin, StoreUrl};
use crate::options::options;

options! {
    #[derive(Clone, Debug, Default, clap::Args, Deserialize)]
    #[command(next_help_heading = "Server")]
    pub struct ServerOptions {
        /// The address to listen on [default: 127.0.0.1]
        #[arg(long, env = "SHIELDSERVE_HOST")]
        pub host: Option<String>,
        /// 0 picks a free port [default: 8080]
        #[arg(long, env = "SHIELDSERVE_PORT", value_parser = parse_port)]
        pub port: Option<u16>,
        /// How long requests are still admitted after SIGTERM has dropped readiness [default: 5000]
        #[arg(long, env = "SHIELDSERVE_DRAIN_DELAY_MS", value_name = "N")]
        pub drain_delay_ms: Option<u64>,
        /// How long a connection may take to send a request's headers, or its body [default: 30000]
        #[arg(long, env = "SHIELDSERVE_CLIENT_TIMEOUT_MS", value_name = "N")]
        pub client_timeout_ms: Option<NonZeroU64>,
        /// How long a connection may idle between requests. Keep it longer than your balancer's [default: 620000]
        #[arg(long, env = "SHIELDSERVE_IDLE_TIMEOUT_MS", value_name = "N")]
        pub idle_timeout_ms: Option<NonZeroU64>,
        /// Append a JSON line for each judgement to this file
        #[arg(long, env = "SHIELDSERVE_AUDIT_LOG", value_name = "FILE")]
        pub audit_log: Option<PathBuf>,
        /// Put the text itself into the audit log, and not only its hash
        #[arg(long, env = "SHIELDSERVE_AUDIT_TEXT", value_parser = clap::builder::BoolishValueParser::new(),
              num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
        pub audit_text: Option<bool>,
        /// Share tenants' rate limits with other replicas in this Redis or Valkey, such as redis://:PASSWORD@host:6379
        #[arg(long, env = "SHIELDSERVE_RATE_LIMIT_STORE", hide_env_values = true, value_name = "URL")]
        pub rate_limit_store: Option<StoreUrl>,
        /// The sites whose pages may call this server from a browser, such as https://app.example.com
        #[arg(long, env = "SHIELDSERVE_CORS_ORIGINS", value_delimiter = ',', value_name = "ORIGINS")]
        pub cors_origins: Option<Vec<Origin>>,
    }
}

fn parse_port(text: &str) -> Result<u16> {
    // Kubernetes sets SHIELDSERVE_PORT itself when a Service is called shieldserve.
    anyhow::ensure!(
        !text.starts_with("tcp://"),
        "this is a Kubernetes service link; set `enableServiceLinks: false` on the pod"
    );
    Ok(text.parse()?)
}

/// How to answer clients that let content through on an HTTP error.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailOpen {
    /// With 200 and a verdict that blocks.
    #[default]
    Block,
    Status,
}
