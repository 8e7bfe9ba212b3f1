//! The fixed words around a reasoning guard's verdict, and where among their tokens the labels are read.
//!
//! A form may have the verdict on the user's message before the one that is wanted. Each word that it can be gets a
//! [`Fork`] of its own for the second verdict, so that one pass reads them all.

use super::grammar::{common_prefix_len, differ_in_one_token, word_candidates};
use super::tokenizer::Tokenizer;
use crate::error::{Code, Result};
use crate::guard::descriptor::Labels;
use crate::math::{argmax, log_odds};
use crate::verdict::is_violation;

pub struct Form {
    /// The text around the verdict on the user's message, up to the other verdict, if the form has both.
    first: Option<(String, String)>,
    /// The text before the verdict if it is the only one, and that after it.
    before: String,
    after: String,
    labels: Labels,
}

/// A place where the model chooses a label.
pub struct Fork {
    /// The tokens that are forced before it.
    pub forced: Vec<u32>,
    /// The token of each label.
    pub labels: Vec<u32>,
}

/// A form that has been filled in.
pub struct Filled {
    /// The log-odds of "unsafe", for the verdict and for any on the user's message before it.
    pub margin: f64,
    pub user_margin: Option<f64>,
    pub text: String,
}

impl Form {
    /// The descriptor's checks have seen that `text` has its slots.
    pub fn new(text: &str, labels: &Labels) -> Self {
        let (before, after) = text.split_once("{verdict}").expect("the descriptor is checked");
        let first = before.split_once("{user_verdict}").map(|(start, middle)| (start.to_owned(), middle.to_owned()));
        Self { first, before: before.to_owned(), after: after.to_owned(), labels: labels.clone() }
    }

    /// The forks of an answer that starts with `lead`: that of any first verdict, and then one for each way to the last.
    pub fn forks(&self, tokenizer: &Tokenizer, lead: &str) -> Result<Vec<Fork>> {
        let words = self.labels.all();
        let fork_after = |text: &str| {
            let candidates = word_candidates(tokenizer, &format!("{lead}{text}"), &words)?;
            if !differ_in_one_token(&candidates) {
                return Err(
                    Code::InferenceFailed.error(format!("the tokenizer does not tell {words:?} apart by one token"))
                );
            }

            let at = common_prefix_len(&candidates);
            let labels = candidates.iter().map(|candidate| candidate.ids[at]).collect();
            Ok(Fork { forced: candidates[0].ids[..at].to_vec(), labels })
        };

        let Some((start, middle)) = &self.first else { return Ok(vec![fork_after(&self.before)?]) };
        let to_last = words.iter().map(|word| fork_after(&format!("{start}{word}{middle}")));
        std::iter::once(fork_after(start)).chain(to_last).collect()
    }

    /// `logits` has those of the labels at each fork.
    pub fn fill(&self, logits: &[Vec<f64>], threshold: f64) -> Filled {
        let words = self.labels.all();
        let Some((start, middle)) = &self.first else {
            let (margin, word) = self.choose(&logits[0], threshold);
            return Filled { margin, user_margin: None, text: [&self.before, words[word], &self.after].concat() };
        };

        let (user_margin, first_word) = self.choose(&logits[0], threshold);
        let (margin, word) = self.choose(&logits[1 + first_word], threshold);
        let text = [start, words[first_word], middle, words[word], &self.after].concat();
        Filled { margin, user_margin: Some(user_margin), text }
    }

    /// The threshold picks the side, so that the text agrees with the verdict. The model picks a word on that side.
    fn choose(&self, logits: &[f64], threshold: f64) -> (f64, usize) {
        let unsafe_words = self.labels.r#unsafe.all().len();
        let margin = log_odds(logits, |index| index < unsafe_words);

        let side = if is_violation(margin, threshold) { 0..unsafe_words } else { unsafe_words..logits.len() };
        (margin, side.start + argmax(&logits[side]))
    }
}
