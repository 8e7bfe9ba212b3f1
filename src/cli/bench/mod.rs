//! `shieldserve bench`: measures throughput and latency.
//!
//! A [`Load`] sends random texts, or a file's, and records each outcome in a [`Tally`](load::Tally). [`Figures`] sums the tally up.
//! For a model in this process it also compares the arithmetic with the peak of the GPUs, which [`gpus`] knows.

mod figures;
mod gpus;
mod load;

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use figures::{Figures, LocalModel};
use load::{Load, Pace, Texts};

use super::ERROR;
use super::client::{self, Client, Failure};
use super::content::Content;
use super::input::{self, Item, Place};

const DEFAULT_DURATION: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Arguments {
    /// Callers that each send again as soon as they have their reply
    #[arg(long, default_value = "16", value_name = "N", conflicts_with = "rate")]
    concurrency: NonZeroUsize,
    /// Instead, Poisson arrivals at this many requests a second. Latency counts from the planned send time
    #[arg(long, value_name = "R")]
    rate: Option<f64>,
    /// Seconds after which no further request is sent [default: 10, or no limit with --requests]
    #[arg(long, value_name = "SECONDS")]
    duration: Option<f64>,
    /// Send at most this many requests
    #[arg(long, value_name = "N")]
    requests: Option<NonZeroUsize>,
    /// The texts' lengths in words, used in turn
    #[arg(long, value_delimiter = ',', default_value = "20,200,20,800,20,200", value_name = "N,N")]
    words: Vec<NonZeroUsize>,
    /// Instead of random words, the rows of a file as `classify` reads it. Each is sent once
    #[arg(long, value_name = "FILE", conflicts_with = "words")]
    input: Option<PathBuf>,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    file: input::Options,
    #[command(flatten)]
    client: client::Options,
}

impl Arguments {
    async fn read_rows(&self, path: &Path) -> Result<Vec<Content>> {
        let mut rows = Vec::new();
        let keep = |place: Place, item: Item, result: Result<(), Failure>| {
            match result {
                Ok(()) => rows.extend(item.content),
                Err(failure) => place.report(&failure.detail.message),
            }
            Ok(())
        };
        self.file.open(path)?.process(1, async |_, _| Ok(()), keep).await?;
        Ok(rows)
    }

    async fn load(&self) -> Result<Load> {
        let pace = match self.rate {
            Some(rate) => {
                ensure!((1e-3..=1e6).contains(&rate), "--rate must be from 0.001 to 1000000");
                Pace::Poisson { rate }
            }
            None => Pace::Callers(self.concurrency),
        };

        let duration = match self.duration {
            Some(seconds) => {
                ensure!(seconds > 0.0 && seconds <= 1e6, "--duration must be above 0, and at most 1000000");
                Duration::from_secs_f64(seconds)
            }
            None if self.requests.is_some() => Duration::MAX,
            None => DEFAULT_DURATION,
        };

        let max_requests = self.requests.map_or(usize::MAX, NonZeroUsize::get);
        let texts = match &self.input {
            Some(path) => Texts::Rows(self.read_rows(path).await?),
            None => Texts::Random(self.words.clone()),
        };
        Ok(Load { pace, duration, max_requests, texts })
    }
}

pub async fn run(arguments: Arguments) -> Result<u8> {
    let load = arguments.load().await?;
    let client = Arc::new(Client::new(arguments.client).await?);

    let warm_up = client.classify(&Content::new("A first request, which is not counted.", None)).await?;
    let tally = load.send(&client).await?;
    let figures = Figures::new(warm_up.model_id, tally, local_model(&client));

    let mut out = std::io::stdout();
    if arguments.json {
        writeln!(out, "{:#}", figures.to_json())?;
    } else {
        write!(out, "{figures}")?;
    }
    Ok(if figures.judged == 0 { ERROR } else { 0 })
}

/// The model, if it runs in this process and computes every token itself. The tokens of several models cannot be turned
/// into FLOPs, because a reply gives only their sum.
fn local_model(client: &Client) -> Option<LocalModel> {
    let model = client.only_model()?;
    Some(LocalModel {
        layer_weights: model.summary.layer_weights,
        hardware: model.replicas.iter().map(|replica| replica.hardware.clone()).collect(),
    })
}
