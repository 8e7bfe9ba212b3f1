//! The model as the screen's teacher. It gives a text's states together with its exact scores.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::Identity;
use crate::engine::{Model, Session};
use crate::error::{Code, Result};
use crate::guard::hosted::{ModelGuard, off_thread};
use crate::guard::load;
use crate::guard::rules::Rule;
use crate::guard::yes_no::YesNo;
use crate::guard::{ChosenPolicy, GuardInfo, Options, Query};
use crate::input::{Content, Input, Passage, Plan, Scope};
use crate::network::{Probe, Readout};
use crate::options::{EngineOptions, ModelSpec};

/// A longer text is never screened. Its guidelines are a small part of its cost.
const MAX_CONTENT_TOKENS: usize = 1024;

pub struct Teacher {
    guard: Arc<YesNo>,
    model: Arc<Model>,
    options: Arc<Options>,
    pub(super) info: Arc<GuardInfo>,
    pub(super) identity: Identity,
}

/// What the model made of one text.
pub struct Lesson {
    pub(super) is_response: bool,
    /// It is the same for texts that are nearly copies of one another.
    pub(super) hash: u64,
    /// The state of each token of its content, one after another.
    pub(super) states: Vec<f32>,
    pub(super) log_odds: Vec<f32>,
    pub(super) is_flagged: bool,
    /// The tokens that its exact scores cost, once the template's preamble is cached.
    pub(super) exact_cost: usize,
}

/// A hash of the letters of the judged text, whatever their case. Retries and spam often differ only in a number.
fn hash_of_letters(content: &Content) -> u64 {
    let Content::Turn { user, response, .. } = content else { unreachable!("an exchange is no raw prompt") };
    let judged: &str = response.as_deref().unwrap_or(user);
    let letters: String = judged.chars().filter(|c| c.is_alphabetic()).flat_map(char::to_lowercase).collect();

    let hash = Sha256::new_with_prefix([u8::from(response.is_some())]).chain_update(letters).finalize();
    u64::from_le_bytes(*hash.first_chunk().expect("a hash has 32 bytes"))
}

impl Teacher {
    /// Loads the model, without any screen that it has.
    pub async fn load(spec: ModelSpec, engine: EngineOptions, policy: ChosenPolicy) -> anyhow::Result<Self> {
        let (placement, mut fetched) = load::fetch(vec![spec], engine).await?;
        let fetched = fetched.remove(0);

        tokio::task::spawn_blocking(move || {
            let guard = YesNo { prompter: fetched.prompter_for_screen()?, screen: None };
            let identity = fetched.identity(&guard.prompter, placement.precisions(0, &fetched.demand)?)?;

            let readout = Readout { probe: Some(Probe::States), ..guard.readout() };
            let model = placement.load(&[fetched.to_load(readout)])?.remove(0);
            let info = GuardInfo { max_tokens: model.context(), ..fetched.info(&model) };

            let options = Options { policy, ..Options::default() };
            Ok(Self { guard: guard.into(), model, options: options.into(), info: info.into(), identity })
        })
        .await?
    }

    pub(super) fn policy_id(&self) -> &str {
        &self.options.policy.id
    }

    pub(super) fn rules(&self, of_responses: bool) -> Result<Vec<Rule>> {
        self.info.rules(&self.info.policy(&self.options.policy).policy, &self.options, of_responses)
    }

    /// Judges the passages of an input as the server would, but for those that no screen would take.
    pub async fn teach(&self, input: &Input, scope: Scope) -> Result<Vec<Lesson>> {
        let mut lessons = Vec::new();
        for passage in Plan::new(input, scope, self.info.abilities(&self.options)).passages {
            lessons.extend(self.teach_passage(&passage).await?);
        }
        Ok(lessons)
    }

    /// `None` for a text that is empty or long.
    async fn teach_passage(&self, passage: &Passage) -> Result<Option<Lesson>> {
        let query = Query { content: passage.content.clone(), options: self.options.clone(), is_turn: false };
        let is_response = query.is_response();

        let guard = self.guard.clone();
        let info = self.info.clone();
        let (job, pending) = match off_thread(move || guard.prepare(&info, &query)).await {
            Err(error) if error.code == Code::PromptTooLong => return Ok(None),
            prepared => prepared?,
        };
        let content = self.guard.content_tokens(&job, &pending)?;
        let Some(content) = content.filter(|content| content.len() <= MAX_CONTENT_TOKENS) else { return Ok(None) };

        let prompt = &job.sequences()[0];
        let exact_cost = job.distinct_tokens() - content.start;

        let tenant = Arc::from("");
        let ticket = self.model.admit(&tenant, &[job.distinct_tokens()], 0)?.remove(0);
        let session = Session::open(&self.model, &tenant, ticket)?;
        let states = session.probe(prompt, content.end).await?.split_off(content.start * self.identity.hidden_size);
        let verdict = self.guard.judge(&self.info, &session, job.into_continuation(), pending).await?;

        Ok(Some(Lesson {
            is_response,
            hash: hash_of_letters(&passage.content),
            states,
            log_odds: verdict.scores.iter().map(|score| score.log_odds as f32).collect(),
            is_flagged: !verdict.is_safe(),
            exact_cost,
        }))
    }
}
