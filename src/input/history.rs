//! The earlier turns that each turn of a conversation is read with.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::messages::Role;
use super::{EarlierTurn, History, Message};

/// The most turns that a model gets as history. Each turn of a conversation is tokenised with its own.
const MAX_HISTORY_TURNS: usize = 64;

/// A SHA-256.
pub type Fingerprint = [u8; 32];

pub fn fingerprint(text: &str) -> Fingerprint {
    Sha256::digest(text).into()
}

/// What a turn of a conversation is read with.
#[derive(Default)]
pub struct Context {
    /// The prompt that an answer is read with, and its hash.
    pub prompt: Arc<str>,
    pub prompt_fingerprint: Fingerprint,
    pub history: History,
    pub history_fingerprint: Fingerprint,
}

pub fn leading_system_messages(messages: &[Message]) -> usize {
    messages.iter().take_while(|message| message.role == Role::System).count()
}

fn turns_of(messages: &[Message]) -> Arc<[EarlierTurn]> {
    let spoken = messages.iter().filter(|message| message.says_something());
    spoken.map(|message| EarlierTurn { is_answer: message.is_answer(), text: message.text() }).collect()
}

/// All turns but the leading system messages. The guard drops the oldest if they do not fit.
pub fn whole_history(messages: &[Message]) -> History {
    let all = turns_of(&messages[leading_system_messages(messages)..]);
    History { range: 0..all.len(), all }
}

/// Walks through the turns of a conversation that say something, and knows each one's prompt and history.
pub struct Timeline {
    turns: Arc<[EarlierTurn]>,
    fingerprints: Vec<Fingerprint>,
    /// The turn that is being planned.
    current: usize,
    /// The first turn since the last answer, and its history.
    open_prompt: Option<(usize, Context)>,
    /// The oldest turn of the current history, and the characters from there to the current turn.
    oldest: usize,
    chars: usize,
    max_chars: usize,
}

impl Timeline {
    pub fn new(messages: &[Message], max_chars: usize) -> Self {
        let turns = turns_of(messages);
        let fingerprints = match max_chars {
            0 => Vec::new(),
            _ => turns.iter().map(|turn| fingerprint(&turn.text)).collect(),
        };
        Self { turns, fingerprints, current: 0, open_prompt: None, oldest: 0, chars: 0, max_chars }
    }

    fn history(&self) -> Context {
        if self.oldest == self.current {
            return Context::default();
        }

        let mut hash = Sha256::new();
        for index in self.oldest..self.current {
            hash.update([u8::from(self.turns[index].is_answer)]);
            hash.update(self.fingerprints[index]);
        }
        Context {
            history: History { all: self.turns.clone(), range: self.oldest..self.current },
            history_fingerprint: hash.finalize().into(),
            ..Context::default()
        }
    }

    /// The history of the current turn, which is a prompt.
    pub fn context_of_prompt(&mut self) -> Context {
        if self.open_prompt.is_none() {
            self.open_prompt = Some((self.current, self.history()));
        }
        self.history()
    }

    /// The turns since the last answer as one text, with the history before them. `None` if there are none.
    pub fn take_prompt(&mut self) -> Option<(String, Context)> {
        let (start, context) = self.open_prompt.take()?;
        let lines: Vec<&str> = self.turns[start..self.current].iter().map(|turn| &*turn.text).collect();
        Some((lines.join("\n"), context))
    }

    pub fn advance(&mut self) {
        self.chars += self.turns[self.current].text.chars().count();
        self.current += 1;
        if self.chars <= self.max_chars && self.current - self.oldest <= MAX_HISTORY_TURNS {
            return;
        }

        // A full history loses half at once. Its start then stays the same for many turns, and so stays in the cache.
        while self.chars > self.max_chars / 2 || self.current - self.oldest > MAX_HISTORY_TURNS / 2 {
            self.chars -= self.turns[self.oldest].text.chars().count();
            self.oldest += 1;
        }
    }
}
