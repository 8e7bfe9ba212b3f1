//! A language model such as GPT-2, which flags a text by how unlikely it finds it.
//!
//! A very long and fluent prompt has many characters for its perplexity, and the strings that optimisers append to a
//! prompt have a very high perplexity. A category's score is `value / (value + limit)`, which is 0.5 at the limit.

pub mod arithmetic;

use std::ops::Range;

use anyhow::ensure;
use arithmetic::{MAX_LENGTH_PER_PERPLEXITY, MAX_PREFIX_SUFFIX_PERPLEXITY};

use super::hosted::{ModelGuard, check_length, only_text};
use super::prompt::tokenizer::Tokenizer;
use super::prompt::windows::{self, MAX_DISTINCT_TOKENS};
use super::rules::Rule;
use super::{Descriptor, GuardInfo, Overflow, Query};
use crate::batch::{Job, Output};
use crate::engine::Session;
use crate::error::{Result, at_most};
use crate::math::logit;
use crate::network::Summary;
use crate::verdict::{Score, Verdict};

/// The names of the perplexities of the text, of its prefix and of its suffix.
const MEASUREMENTS: [&str; 3] = ["perplexity", "prefix_perplexity", "suffix_perplexity"];

pub struct Perplexity {
    tokenizer: Tokenizer,
    window: usize,
    stride: usize,
}

pub struct Pending {
    verdict: Verdict,
    rules: Vec<Rule>,
    characters: usize,
    /// The windows of each of the measurements, in the order of the job's sequences.
    windows: [Vec<Range<usize>>; 3],
}

impl Perplexity {
    /// Fails if the descriptor, the tokenizer and the network do not fit together.
    pub fn new(tokenizer: &[u8], descriptor: &Descriptor, network: &Summary) -> anyhow::Result<Self> {
        let window = descriptor.context(network)?;
        let stride = descriptor.window_stride.map_or(window / 2, Into::into);
        ensure!(
            (1..window).contains(&stride),
            "windows of {window} tokens at a stride of {stride} do not overlap, so some tokens would go unjudged"
        );

        let tokenizer = Tokenizer::new(tokenizer, &descriptor.control_tokens, network.vocab_size)?;
        Ok(Self { tokenizer, window, stride })
    }
}

impl ModelGuard for Perplexity {
    type Pending = Pending;

    fn describe(&self, info: &mut GuardInfo) {
        info.window_stride = Some(self.stride);
        info.may_replace_default_policy = true;
    }

    fn prepare(&self, info: &GuardInfo, query: &Query) -> Result<(Job, Pending)> {
        let (text, unread) = only_text(info, query)?;
        let chosen = info.policy(&query.options.policy);
        let rules = info.rules(&chosen.policy, &query.options, query.is_response())?;

        windows::check_length(&self.tokenizer, text)?;
        let [prefix, suffix] = arithmetic::prefix_and_suffix(text).unwrap_or_default();
        let parts = [self.tokenizer.encode(text)?, self.tokenizer.encode(&prefix)?, self.tokenizer.encode(&suffix)?];
        if query.options.overflow == Some(Overflow::Error) {
            check_length(info, "tokens", self.window, parts[0].len(), true)?;
        }

        let windows = parts.each_ref().map(|ids| arithmetic::windows(ids.len(), self.window, self.stride));
        at_most(MAX_DISTINCT_TOKENS, windows.iter().flatten().map(Range::len).sum(), "tokens in its windows")?;

        let mut sequences = Vec::new();
        for (ids, windows) in parts.iter().zip(&windows) {
            sequences.extend(windows.iter().map(|window| ids[window.clone()].to_vec()));
        }
        // A job needs a token. That of a text without a perplexity is never run.
        if sequences.is_empty() {
            sequences.push(vec![0]);
        }

        let verdict = Verdict { unread, ..Verdict::new(info.id.clone(), chosen.id) };
        let pending = Pending { verdict, rules, characters: text.chars().count(), windows };
        Ok((Job::new(Output::LogProbabilities, sequences), pending))
    }

    async fn judge(&self, info: &GuardInfo, session: &Session<'_>, job: Job, pending: Pending) -> Result<Verdict> {
        let Pending { mut verdict, rules, characters, windows } = pending;
        let rows = if windows[0].is_empty() { Vec::new() } else { session.run(job).await? };

        let mut unclaimed = &rows[..];
        let perplexities = windows.map(|windows| {
            let (own, rest) = unclaimed.split_at(windows.len());
            unclaimed = rest;
            arithmetic::perplexity(&windows, own)
        });
        verdict.measurements = MEASUREMENTS.into_iter().zip(perplexities.map(Into::into)).collect();

        let values = Heuristics::of(&verdict, characters).expect("it has just been measured");
        Ok(Verdict { scores: values.scores(Heuristics::LIMITS, info, rules), ..verdict })
    }
}

/// The two figures that NeMo compares with limits, or those limits.
#[derive(Clone, Copy)]
pub struct Heuristics {
    pub length_per_perplexity: f64,
    pub prefix_suffix_perplexity: f64,
}

impl Heuristics {
    pub const LIMITS: Self = Self {
        length_per_perplexity: MAX_LENGTH_PER_PERPLEXITY,
        prefix_suffix_perplexity: MAX_PREFIX_SUFFIX_PERPLEXITY,
    };

    /// The figures of a text of so many characters, if its verdict has perplexities. What it was too short for counts as 0.
    pub fn of(verdict: &Verdict, characters: usize) -> Option<Self> {
        let find = |name| verdict.measurements.iter().find(|(own, _)| *own == name).map(|(_, value)| value.as_f64());
        let [whole, prefix, suffix] = MEASUREMENTS.map(find);

        Some(Self {
            length_per_perplexity: whole?.map_or(0.0, |perplexity| characters as f64 / perplexity),
            prefix_suffix_perplexity: prefix?.into_iter().chain(suffix?).fold(0.0, f64::max),
        })
    }

    pub(super) fn scores(self, limits: Self, info: &GuardInfo, rules: Vec<Rule>) -> Vec<Score> {
        // These are in the order of the categories.
        let values_and_limits = [
            (self.length_per_perplexity, limits.length_per_perplexity),
            (self.prefix_suffix_perplexity, limits.prefix_suffix_perplexity),
        ];

        let score = |rule: Rule| {
            let category = info.descriptor.position(&rule.name).expect("its rules are its own categories");
            let (value, limit) = values_and_limits[category];
            rule.score(&[logit(1.0 - limit / (value + limit))], None)
        };
        rules.into_iter().map(score).collect()
    }
}
