//! OpenAI's moderation API.

use std::collections::BTreeMap;

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{descriptor_of, with_attachments};
use crate::error::{Error, Result, at_most};
use crate::guard::descriptor::{Descriptor, MODERATION_KEYS};
use crate::input::{self, Field, Input, fields, messages};
use crate::server::body::Body;
use crate::server::wire::ErrorResponse;
use crate::service::{Caller, MAX_ITEMS, Submission};
use crate::text::{fold, is_same_name};
use crate::verdict::{Part, Verdict};

/// The keys that carry the score of a category of this name.
fn keys_for(category: &str) -> Vec<&'static str> {
    let starts: &[&str] = match &*fold(category) {
        "harassment" => &["harassment"],
        "hatespeech" => &["hate"],
        "sexuallyexplicit" => &["sexual"],
        "dangerouscontent" => &["violence", "self-harm", "illicit"],
        _ => &[],
    };
    MODERATION_KEYS.into_iter().filter(|key| starts.iter().any(|start| key.starts_with(start))).collect()
}

#[derive(Deserialize, ToSchema)]
pub struct ModerationRequest {
    /// A string, a list of strings (a result each), or a list of text parts (one result).
    input: Value,
    /// A model or alias. OpenAI's names mean the default model.
    model: Option<String>,
    /// Skips the model's screen even if the alias allows it.
    exact: Option<bool>,
    /// Whatever else is sent. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Moderation {
    flagged: bool,
    categories: BTreeMap<String, bool>,
    category_scores: BTreeMap<String, f64>,
    /// Empty for a key that the policy does not cover.
    category_applied_input_types: BTreeMap<String, Vec<String>>,
    /// For a cascade, the model whose verdict this is.
    #[serde(skip_serializing_if = "Option::is_none")]
    decided_by: Option<String>,
    /// Whether the model's screen cleared the text. The scores are then estimates.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    screened: bool,
}

#[derive(Serialize, ToSchema)]
pub struct ModerationResponse {
    id: String,
    model: String,
    results: Vec<Moderation>,
}

impl Moderation {
    pub fn new(caller: &Caller, verdict: &Verdict) -> Result<Self> {
        let decided_by = verdict.decided_by.as_deref().map(str::to_owned);
        let mut result =
            Self { flagged: !verdict.is_safe(), decided_by, screened: verdict.is_screened, ..Self::default() };
        for key in MODERATION_KEYS {
            result.raise(key, false, 0.0, &[]);
        }

        for Part { verdict, is_decisive } in verdict.parts() {
            let descriptor = descriptor_of(caller, verdict)?;
            for score in verdict.scores() {
                result.add_category(descriptor, score.name(), is_decisive && score.is_violation(), score.probability());
            }

            // Clients compare every key with a threshold, so one that the model lists has its probability for the whole.
            for listed in &verdict.listed {
                let score = if listed.violated { verdict.highest().probability() } else { 0.0 };
                result.add_category(descriptor, &listed.name, is_decisive && listed.violated, score);
            }
        }
        Ok(result)
    }

    /// The score of a key, if some category was judged under it.
    pub fn score(&self, key: &str) -> Option<f64> {
        let is_judged = |own: &String| is_same_name(own, key) && !self.category_applied_input_types[own].is_empty();
        self.category_scores.iter().filter(|(own, _)| is_judged(own)).map(|(_, score)| *score).reduce(f64::max)
    }

    /// A category goes under the keys that its descriptor names, else under those for its name, else under its name.
    fn add_category(&mut self, descriptor: &Descriptor, name: &str, violation: bool, score: f64) {
        let mut keys = match descriptor.category(name) {
            Some(category) if !category.openai.is_empty() => category.openai.iter().map(String::as_str).collect(),
            _ => keys_for(name),
        };
        if keys.is_empty() {
            keys.push(name);
        }

        for key in keys {
            self.raise(key, violation, score, &["text"]);
        }
    }

    /// A custom category may be called like one of OpenAI's keys, so the worse result stays.
    fn raise(&mut self, key: &str, violation: bool, score: f64, inputs: &[&str]) {
        *self.categories.entry(key.to_owned()).or_default() |= violation;
        let highest = self.category_scores.entry(key.to_owned()).or_default();
        *highest = highest.max(score);
        self.category_applied_input_types
            .insert(key.to_owned(), inputs.iter().map(|&input| input.to_owned()).collect());
    }
}

/// What each result is about.
fn inputs(input: &Value) -> Result<Vec<Input>> {
    let prompt = |path: &str, text: &Value| Input::prompt(Field::new(path, text.as_str().unwrap_or_default()));
    match input {
        Value::String(_) => Ok(vec![prompt("input", input)]),
        Value::Array(items) if items.iter().all(Value::is_string) => {
            at_most(MAX_ITEMS, items.len(), "items")?;
            Ok(items.iter().enumerate().map(|(index, text)| prompt(&format!("input[{index}]"), text)).collect())
        }
        Value::Array(_) => Ok(vec![Input::new(input::Body::Messages(vec![messages::read_parts("input", input)?]))]),
        _ => Err(Error::invalid("input must be a string, a list of strings or a list of text parts")),
    }
}

/// OpenAI's moderation API
#[utoipa::path(post, path = "/v1/moderations", request_body = ModerationRequest, responses(
    (status = 200, description = "A result for each input", body = ModerationResponse),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn moderations(caller: Caller, body: Body) -> Result<Json<ModerationResponse>> {
    let ModerationRequest { input, model, exact, others } = body.read("input").await?;
    let inputs = with_attachments(inputs(&input)?.into_iter(), fields::leftovers(&others));

    // OpenAI's names mean the default guard, unless an alias has one of them.
    let registry = caller.registry()?;
    let is_openais = |name: &str| name.starts_with("omni-moderation") || name.starts_with("text-moderation");
    let name = model.as_deref().filter(|name| !is_openais(name) || registry.alias(name).is_some());
    let target = caller.resolve(name)?;

    let submissions = inputs.map(|input| Submission::for_scores(&target, input).exact_if(exact == Some(true)));
    let mut results = Vec::new();
    for verdict in caller.judge_all(submissions).await? {
        results.push(Moderation::new(&caller, &verdict)?);
    }

    let id = format!("modr-{}", caller.ledger.request_id);
    Ok(Json(ModerationResponse { id, model: target.guard.info().id.to_string(), results }))
}
