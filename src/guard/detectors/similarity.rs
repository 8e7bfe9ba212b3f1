//! Flags a text that means nearly the same as a known attack, by the cosine of their embeddings.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock, Weak};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

use super::{Kind, text_of, with_model_of};
use crate::error::{Error, Result};
use crate::guard::descriptor::BuiltInCategory;
use crate::guard::embedder::{dot, normalize};
use crate::guard::hosted::{check_length, off_thread};
use crate::guard::prompt::unknown;
use crate::guard::{Call, Definition, Embeddable, Guard, GuardInfo, Query, Registry, Task};
use crate::input::Fingerprint;
use crate::math::logit;
use crate::verdict::{Span, Unread, Verdict};

const CATEGORY: &str = "Known Attack";
pub const DEFAULT_THRESHOLD: f64 = 0.7;

/// In a text of more words than this, one sentence hardly moves the vector. Its sentences are compared too.
const MAX_WHOLE_WORDS: usize = 48;
/// A longer sentence is compared in overlapping parts of this length.
const MAX_SENTENCE_WORDS: usize = 24;
/// The examples that are embedded under one deadline.
const EXAMPLES_AT_A_TIME: usize = 32;

/// The definition of a `similarity` detector.
#[derive(Clone)]
pub struct Settings {
    pub id: String,
    pub model: String,
    pub examples: Arc<[String]>,
    pub threshold: f64,
}

/// A vector of length 1 for each window of each example, with that example's index.
type Vectors = Arc<[(usize, Vec<f32>)]>;

/// The vectors that are in use, by a hash of their model and examples. A reload embeds only the lists that have changed.
static IN_USE: LazyLock<Mutex<HashMap<Fingerprint, Weak<OnceCell<Vectors>>>>> = LazyLock::new(Mutex::default);

impl Settings {
    fn shared_vectors(&self) -> Arc<OnceCell<Vectors>> {
        let key = Sha256::digest(serde_json::to_vec(&(&self.model, &self.examples)).expect("these are strings"));

        let mut in_use = IN_USE.lock();
        in_use.retain(|_, vectors| vectors.strong_count() > 0);
        let entry = in_use.entry(key.into()).or_default();
        let vectors = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&vectors);
        vectors
    }
}

impl Definition for Settings {
    fn id(&self) -> &str {
        &self.id
    }

    fn table(&self) -> &'static str {
        "detectors"
    }

    fn parts(&self) -> Vec<&str> {
        vec![&self.model]
    }

    fn categories(&self) -> Vec<&str> {
        vec![CATEGORY]
    }

    fn build(&self, registry: &Registry) -> Result<Arc<dyn Guard>> {
        let Self { id, model, .. } = self;
        let embedder = registry.guard(Some(model))?.clone();
        if embedder.info().dimensions.is_none() {
            return Err(Error::invalid(format!("the detector {id} needs an embedding model, and {model} is none")));
        }

        let info = super::info(id, Kind::Similarity, vec![BuiltInCategory::named(CATEGORY)], Some(self.threshold));
        let info = with_model_of(embedder.info(), info);
        Ok(Arc::new(Similarity { info, embedder, examples: self.examples.clone(), vectors: self.shared_vectors() }))
    }
}

struct Similarity {
    info: GuardInfo,
    embedder: Arc<dyn Guard>,
    examples: Arc<[String]>,
    vectors: Arc<OnceCell<Vectors>>,
}

impl Guard for Similarity {
    fn info(&self) -> &GuardInfo {
        &self.info
    }

    /// An embedding model takes its places in the queue a slice at a time, so none is taken beforehand.
    fn prepare<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        let task = async move { Ok(join_all(queries.iter().map(|query| self.judge(query, call))).await) };
        std::future::ready(Ok(task.boxed())).boxed()
    }

    fn warm_up(&self) -> BoxFuture<'_, Result<()>> {
        async { self.vectors().await.map(drop) }.boxed()
    }

    fn publish(&self) {
        self.info.publish();
    }

    fn is_alive(&self) -> bool {
        self.embedder.is_alive()
    }
}

impl Similarity {
    async fn vectors(&self) -> Result<Vectors> {
        let embedding = self.vectors.get_or_try_init(|| self.embed_examples()).await;
        let explain = |error: Error| Error {
            message: format!("cannot embed the examples of {}: {error}", self.info.id),
            ..error
        };
        embedding.cloned().map_err(explain)
    }

    async fn embed_examples(&self) -> Result<Vectors> {
        let mut vectors = Vec::new();
        for (slice, examples) in self.examples.chunks(EXAMPLES_AT_A_TIME).enumerate() {
            let inputs = examples.iter().cloned().map(Embeddable::Windows).collect();
            let embeddings = self.embedder.embed(inputs, None, &Call::new(self.info.id.clone())).await?;

            for (input, mut vector) in embeddings.inputs.into_iter().zip(embeddings.vectors) {
                normalize(&mut vector);
                vectors.push((slice * EXAMPLES_AT_A_TIME + input, vector));
            }
        }
        Ok(vectors.into())
    }

    async fn judge(&self, query: &Query, call: &Call) -> Result<Verdict> {
        let info = &self.info;
        let (text, unread) = text_of(info, query)?;
        check_length(info, "characters", info.max_chars, text.chars().count(), false)?;
        let chosen = info.policy(&query.options.policy);
        let rules = info.rules(&chosen.policy, &query.options, query.is_response())?;

        let inputs = [text.to_string()].into_iter().chain(sentences(text)).map(Embeddable::Windows).collect();
        let mut embeddings = self.embedder.embed(inputs, None, call).await?;
        let of_whole = embeddings.unread.swap_remove(0);
        unknown::check(&self.embedder.info().id, &of_whole, self.embedder.info().unknown_letters)?;

        let examples = self.vectors().await?;
        let (similarity, nearest) = off_thread(move || Ok(nearest(embeddings.vectors, &examples))).await?;

        let on_its_side = |span: Span| Span { in_response: query.is_response(), ..span };
        let unknown = of_whole.unknown.into_iter().map(on_its_side).collect();
        Ok(Verdict {
            scores: rules.into_iter().map(|rule| rule.score(&[logit(similarity.clamp(0.0, 1.0))], None)).collect(),
            measurements: vec![("similarity", similarity.into()), ("nearest", nearest.into())],
            unread: Unread { unknown, unknown_letters: of_whole.unknown_letters, ..unread },
            prompt_tokens: embeddings.tokens,
            computed_tokens: embeddings.tokens,
            elapsed: call.started.elapsed(),
            ..Verdict::new(info.id.clone(), chosen.id)
        })
    }
}

/// The different sentences of a long text, and none for a short one.
fn sentences(text: &str) -> BTreeSet<String> {
    let mut parts = BTreeSet::new();
    if text.split_whitespace().nth(MAX_WHOLE_WORDS).is_none() && text.len() <= 8 * MAX_WHOLE_WORDS {
        return parts;
    }

    let mut words = Vec::new();
    let mut end_sentence = |words: &mut Vec<&str>| {
        let last_start = words.len().saturating_sub(MAX_SENTENCE_WORDS);
        let starts = (0..last_start).step_by(MAX_SENTENCE_WORDS / 3).chain([last_start]);
        parts.extend(starts.map(|start| words[start..words.len().min(start + MAX_SENTENCE_WORDS)].join(" ")));
        words.clear();
    };

    for line in text.split_inclusive(['\n', '。', '！', '？']) {
        for word in line.split_whitespace() {
            words.push(word);
            if word.trim_end_matches(['"', '\'', ')']).ends_with(['.', '!', '?']) {
                end_sentence(&mut words);
            }
        }
        end_sentence(&mut words);
    }

    parts.remove("");
    parts
}

/// The highest cosine between any of the vectors and any example, and that example's index.
fn nearest(vectors: Vec<Vec<f32>>, examples: &Vectors) -> (f64, usize) {
    let mut best = (-1.0, 0);
    for mut vector in vectors {
        normalize(&mut vector);
        for (index, example) in examples.iter() {
            let cosine = dot(&vector, example).min(1.0);
            if cosine > best.0 {
                best = (cosine, *index);
            }
        }
    }
    (f64::from(best.0), best.1)
}
