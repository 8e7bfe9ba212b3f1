//! A model that turns texts into vectors. It is named like a guard, and refuses to give any verdict.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::hosted::{Unhosted, before_deadline, off_thread};
use super::prompt::tokenizer::{Frame, Tokenizer};
use super::prompt::unknown;
use super::{Call, Descriptor, Guard, GuardInfo, Query, Task};
use crate::batch::{Job, Output};
use crate::checkpoint::modules::{Layer, Modules};
use crate::engine::{Model, Session};
use crate::error::{Code, Error, Result};
use crate::network::{Readout, Summary};
use crate::text::head;
use crate::verdict::Unread;

/// The tokens of a request that wait in the queue at a time. A corpus goes through in such slices, so it needs no
/// empty queue, and does not fill the queue against other callers.
const SLICE_TOKENS: usize = 16_384;

/// One thing to embed.
pub enum Embeddable {
    Text(String),
    /// Ids of the model's own vocabulary, with or without the special tokens around them.
    Tokens(Vec<u32>),
    /// A text that gets a vector for each of its overlapping windows.
    Windows(String),
}

#[derive(Default)]
pub struct Embeddings {
    /// In the order of the inputs.
    pub vectors: Vec<Vec<f32>>,
    /// For each vector, the index of its input.
    pub inputs: Vec<usize>,
    /// For each input in windows, what the model has no tokens for.
    pub unread: Vec<Unread>,
    pub tokens: usize,
}

/// What the host does before and after the network.
pub struct Embedder {
    tokenizer: Tokenizer,
    frame: Frame,
    vocab_size: usize,
    modules: Arc<Modules>,
    truncates: bool,
}

impl Embedder {
    /// Fails if the descriptor, the tokenizer and the network do not fit together.
    pub fn new(
        tokenizer: &[u8],
        descriptor: &Descriptor,
        network: &Summary,
        modules: Arc<Modules>,
        truncates: bool,
    ) -> anyhow::Result<Self> {
        let tokenizer = Tokenizer::new(tokenizer, &descriptor.control_tokens, network.vocab_size)?;
        let frame = tokenizer.frame(false)?;

        let context = descriptor.context(network)?;
        anyhow::ensure!(context > frame.len(), "a context of {context} tokens has no room for text");
        Ok(Self { tokenizer, frame, vocab_size: network.vocab_size, modules, truncates })
    }

    /// Windows of the model's whole context, each of which repeats a quarter of the one before. The last ends with the text.
    fn windows(&self, info: &GuardInfo, text: &str) -> Result<(Vec<Vec<u32>>, Unread)> {
        let ids = self.encode(text)?;
        let mut unread = Unread::default();
        if self.tokenizer.unknown.is_some_and(|unknown| ids.contains(&unknown)) {
            let ranges = self.tokenizer.unknown_ranges(text)?;
            unknown::note_long_words(&mut unread, text, self.tokenizer.max_word_chars(), ranges.iter().cloned());
            unknown::note(&mut unread, text, false, ranges);
        }

        let room = info.max_tokens - self.frame.len();
        let last_start = ids.len().saturating_sub(room);
        let starts = (0..last_start).step_by(room - room / 4).chain([last_start]);
        let framed = |start: usize| self.framed(&ids[start..ids.len().min(start + room)]);
        Ok((starts.map(framed).filter(|sequence| !sequence.is_empty()).collect(), unread))
    }

    fn framed(&self, ids: &[u32]) -> Vec<u32> {
        [&self.frame.before[..], ids, &self.frame.between].concat()
    }

    /// `index` is the input's place in its request.
    fn sequence(&self, info: &GuardInfo, index: usize, input: &Embeddable) -> Result<Vec<u32>> {
        let check_length = |unit: &str, limit: usize, actual: usize| {
            if actual <= limit || self.truncates {
                return Ok(());
            }
            let message = format!(
                "input {index} has {actual} {unit}, and {} takes {limit}; shorten it, or set `truncate = true` in \
                 [[models]] to have only its start embedded",
                info.id
            );
            Err(Code::PromptTooLong.error(message).excess(limit, actual))
        };

        let mut ids = match input {
            Embeddable::Text(text) | Embeddable::Windows(text) => {
                check_length("characters", info.max_chars, text.chars().count())?;
                self.encode(head(text, info.max_chars))?
            }
            Embeddable::Tokens(ids) => self.unframed(info, index, ids)?.to_vec(),
        };
        check_length("tokens", info.max_tokens, self.frame.len() + ids.len())?;
        ids.truncate(info.max_tokens - self.frame.len());

        let sequence = self.framed(&ids);
        if sequence.is_empty() {
            return Err(Error::invalid(format!("input {index} is empty, and {} needs a token", info.id)));
        }
        Ok(sequence)
    }

    fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let text = format!("{}{text}", self.modules.prompt);
        self.tokenizer.encode(&if self.modules.lowercases { text.to_lowercase() } else { text })
    }

    /// A caller's ids, without the special tokens around them.
    fn unframed<'a>(&self, info: &GuardInfo, index: usize, ids: &'a [u32]) -> Result<&'a [u32]> {
        if let Some(id) = ids.iter().find(|&&id| id as usize >= self.vocab_size) {
            return Err(Error::invalid(format!(
                "input {index} has the token {id}, and the vocabulary of {} has {}; send text, or ids from its own tokenizer",
                info.id, self.vocab_size
            )));
        }

        let ids = ids.strip_prefix(&self.frame.before[..]).unwrap_or(ids);
        Ok(ids.strip_suffix(&self.frame.between[..]).unwrap_or(ids))
    }

    /// Takes a pooled vector through the repository's layers, and keeps the first `dimensions` values.
    fn finish(&self, pooled: &[f64], dimensions: usize) -> Vec<f32> {
        let mut vector: Vec<f32> = pooled.iter().map(|&value| value as f32).collect();
        for layer in &self.modules.layers {
            match layer {
                Layer::Dense(dense) => {
                    let rows = dense.weights.chunks(vector.len()).zip(&dense.biases);
                    vector = rows.map(|(row, bias)| (dense.activation)(dot(row, &vector) + bias)).collect();
                }
                Layer::Normalize => normalize(&mut vector),
            }
        }

        // Callers of a model whose vectors have length 1 take a dot product for the cosine.
        if dimensions < vector.len() {
            vector.truncate(dimensions);
            if matches!(self.modules.layers.last(), Some(Layer::Normalize)) {
                normalize(&mut vector);
            }
        }
        vector
    }
}

pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    // Sums that do not wait for one another can share a vector register.
    const LANES: usize = 16;
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());

    let mut sums = [0.0; LANES];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        sums = std::array::from_fn(|lane| sums[lane] + a[lane] * b[lane]);
    }
    sums.into_iter().chain(a_rest.iter().zip(b_rest).map(|(a, b)| a * b)).sum()
}

pub fn normalize(vector: &mut [f32]) {
    // This is PyTorch's floor, which keeps a vector of zeros finite.
    let length = dot(vector, vector).sqrt().max(1e-12);
    for value in vector {
        *value /= length;
    }
}

/// Groups sequences, in order, into jobs of at most [`SLICE_TOKENS`]. A longer sequence is a job of its own.
fn slices(sequences: Vec<Vec<u32>>) -> Vec<Job> {
    let mut groups: Vec<Vec<Vec<u32>>> = Vec::new();
    let mut tokens = 0;
    for sequence in sequences {
        tokens += sequence.len();
        match groups.last_mut() {
            Some(group) if tokens <= SLICE_TOKENS => group.push(sequence),
            _ => {
                tokens = sequence.len();
                groups.push(vec![sequence]);
            }
        }
    }
    groups.into_iter().map(|group| Job::new(Output::Embedding, group)).collect()
}

impl Unhosted for Embedder {
    fn readout(&self) -> Readout<'_> {
        Readout { pooling: Some(self.modules.pooling), ..Readout::default() }
    }

    fn host(self: Box<Self>, mut info: GuardInfo, model: Arc<Model>) -> Arc<dyn Guard> {
        info.max_tokens = model.context();
        info.model = Some(model.clone());
        info.dimensions = Some(self.modules.dimensions);
        info.truncates = self.truncates;
        Arc::new(HostedEmbedder { embedder: Arc::new(*self), info: Arc::new(info), model })
    }
}

struct HostedEmbedder {
    embedder: Arc<Embedder>,
    info: Arc<GuardInfo>,
    model: Arc<Model>,
}

impl HostedEmbedder {
    async fn run(&self, inputs: Vec<Embeddable>, dimensions: Option<usize>, call: &Call) -> Result<Embeddings> {
        let most = self.embedder.modules.dimensions;
        let dimensions = dimensions.unwrap_or(most);
        if !(1..=most).contains(&dimensions) {
            return Err(Error::invalid(format!("dimensions must be from 1 to {most} for {}", self.info.id)));
        }

        // One at a time, so that a corpus takes turns at the tokenisers with other callers.
        let mut embeddings = Embeddings::default();
        let mut sequences = Vec::new();
        for (index, input) in inputs.into_iter().enumerate() {
            let embedder = self.embedder.clone();
            let info = self.info.clone();
            let tokenise = move || match &input {
                Embeddable::Windows(text) => embedder.windows(&info, text),
                _ => Ok((vec![embedder.sequence(&info, index, &input)?], Unread::default())),
            };

            let (own, unread) = off_thread(tokenise).await?;
            embeddings.inputs.extend(own.iter().map(|_| index));
            embeddings.unread.push(unread);
            sequences.extend(own);
        }

        for job in slices(sequences) {
            embeddings.tokens += job.total_tokens();

            let ticket = self.model.admit(&call.tenant, &[job.total_tokens()], 0)?.remove(0);
            let session = Session::open(&self.model, &call.tenant, ticket)?;
            let rows = session.run(job).await?;
            session.close();

            let embedder = self.embedder.clone();
            let finishing = move || Ok(rows.iter().map(|row| embedder.finish(row, dimensions)).collect::<Vec<_>>());
            embeddings.vectors.extend(off_thread(finishing).await?);
        }
        Ok(embeddings)
    }
}

impl Guard for HostedEmbedder {
    fn info(&self) -> &GuardInfo {
        &self.info
    }

    fn prepare<'a>(&'a self, queries: Vec<Query>, _call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        let message = format!("{} is an embedding model, and judges nothing; use it on /v1/embeddings", self.info.id);
        let task: Task = std::future::ready(Ok(vec![Err(Error::invalid(message)); queries.len()])).boxed();
        std::future::ready(Ok(task)).boxed()
    }

    fn embed<'a>(
        &'a self,
        inputs: Vec<Embeddable>,
        dimensions: Option<usize>,
        call: &'a Call,
    ) -> BoxFuture<'a, Result<Embeddings>> {
        before_deadline(&self.model, call, self.run(inputs, dimensions, call)).boxed()
    }

    fn publish(&self) {
        self.model.publish();
    }

    fn is_alive(&self) -> bool {
        self.model.is_alive()
    }
}
