//! Sends requests at a given pace, and records how each one ends.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::cli::client::{Client, Failure};
use crate::cli::content::Content;

/// Common words, each one token in Gemma's vocabulary.
const WORDS: &str = "time year people way day man thing woman life child world school state family student group country \
    problem hand part place case week company system program question work night point home water room mother area money \
    story fact month lot right study book eye job word business issue side kind head house service friend father power \
    hour game line end member law car city name team minute idea body back face level office door health person art war \
    history party result change morning reason girl moment air teacher force the a of to and in that for with on is was \
    have make take see know think want give use find tell ask good new first last long great little old big small";

pub enum Pace {
    /// A closed loop: each caller sends again as soon as it has its reply.
    Callers(NonZeroUsize),
    /// An open loop: requests arrive at random, at this mean number a second, however slow the replies are.
    Poisson { rate: f64 },
}

pub struct Load {
    pub pace: Pace,
    /// No request is sent after this time.
    pub duration: Duration,
    pub max_requests: usize,
    pub texts: Texts,
}

pub enum Texts {
    /// Random words, as many as each of these in turn.
    Random(Vec<NonZeroUsize>),
    /// Each is sent once, since a second time it would come from the cache.
    Rows(Vec<Content>),
}

impl Texts {
    fn iter(&self) -> Box<dyn Iterator<Item = Content> + '_> {
        match self {
            Self::Rows(rows) => Box::new(rows.iter().cloned()),
            Self::Random(word_counts) => {
                // The seed is random, so that a second run does not find the first one's texts in a server's cache.
                let mut rng = SmallRng::from_rng(&mut rand::rng());
                let vocabulary: Vec<&str> = WORDS.split_whitespace().collect();
                Box::new(
                    word_counts
                        .iter()
                        .cycle()
                        .map(move |count| Content::new(random_text(&vocabulary, count.get(), &mut rng), None)),
                )
            }
        }
    }
}

/// How one request ended.
struct Outcome {
    latency: Duration,
    computed_tokens: Result<usize, Failure>,
}

#[derive(Default)]
pub struct Tally {
    /// From the start of the run to its last reply.
    pub elapsed: Duration,
    /// Those of the requests that were judged.
    pub latencies_ms: Vec<f64>,
    pub computed_tokens: usize,
    pub error_latencies_ms: Vec<f64>,
    pub errors_by_code: BTreeMap<String, usize>,
}

impl Tally {
    fn add(&mut self, outcome: Outcome) {
        let latency_ms = outcome.latency.as_secs_f64() * 1000.0;
        match outcome.computed_tokens {
            Ok(computed_tokens) => {
                self.latencies_ms.push(latency_ms);
                self.computed_tokens += computed_tokens;
            }
            Err(failure) => {
                self.error_latencies_ms.push(latency_ms);
                *self.errors_by_code.entry(failure.detail.code).or_default() += 1;
            }
        }
    }
}

impl Load {
    pub async fn send(&self, client: &Arc<Client>) -> Result<Tally> {
        let mut rng = SmallRng::from_rng(&mut rand::rng());
        let mut tally = Tally::default();
        let mut in_flight = JoinSet::new();
        let start = Instant::now();
        let mut send_time = start;

        for content in self.texts.iter().take(self.max_requests) {
            match self.pace {
                Pace::Poisson { rate } => send_time += exponential_gap(rate, &mut rng),
                Pace::Callers(callers) => {
                    if in_flight.len() >= callers.get() {
                        let outcome = in_flight.join_next().await.expect("a request is in flight")?;
                        tally.add(outcome);
                    }
                    send_time = Instant::now();
                }
            }
            if send_time - start >= self.duration {
                break;
            }

            if send_time > Instant::now() {
                tokio::time::sleep_until(send_time).await;
            }
            in_flight.spawn(send_one(client.clone(), content, send_time));

            while let Some(outcome) = in_flight.try_join_next() {
                tally.add(outcome?);
            }
        }

        for outcome in in_flight.join_all().await {
            tally.add(outcome);
        }
        tally.elapsed = start.elapsed();
        Ok(tally)
    }
}

/// The latency counts from the planned `send_time`, so that a sender that falls behind does not hide the delay.
async fn send_one(client: Arc<Client>, content: Content, send_time: Instant) -> Outcome {
    let result = client.attempt(&content).await;
    Outcome { latency: send_time.elapsed(), computed_tokens: result.map(|reply| reply.usage.computed_tokens) }
}

/// The time between two arrivals of a Poisson process.
fn exponential_gap(rate: f64, rng: &mut SmallRng) -> Duration {
    let uniform: f64 = rng.random();
    Duration::from_secs_f64(-(1.0 - uniform).ln() / rate)
}

fn random_text(vocabulary: &[&str], word_count: usize, rng: &mut SmallRng) -> String {
    let endless_words = vocabulary.choose_iter(rng).expect("the vocabulary has words");
    let words: Vec<&str> = endless_words.take(word_count).copied().collect();
    words.join(" ")
}
