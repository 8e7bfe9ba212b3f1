//! OpenAI's moderation API.

use std::collections::BTreeMap;

use axum::Json;
use axum::body::Body;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::model::descriptor::{Descriptor, MODERATION_KEYS};
use crate::server::app::Caller;
use crate::server::messages;
use crate::server::wire::ErrorResponse;
use crate::text::fold;
use crate::verdict::Verdict;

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
}

#[derive(Serialize, ToSchema)]
pub struct ModerationResponse {
    id: String,
    model: String,
    results: Vec<Moderation>,
}

impl Moderation {
    fn new(descriptor: &Descriptor, verdict: &Verdict) -> Self {
        let mut result = Self { flagged: !verdict.is_safe(), decided_by: verdict.decided_by(), ..Self::default() };
        MODERATION_KEYS.iter().for_each(|key| result.raise(key, false, 0.0, &[]));
        let scored = verdict.scores().iter().map(|score| (score.name(), score.is_violation(), score.probability()));
        // Clients compare every key with a threshold, so one that the model lists carries its probability for the whole.
        let overall = verdict.highest().probability();
        let listed =
            verdict.listed.iter().map(|one| (&*one.name, one.violated, if one.violated { overall } else { 0.0 }));
        for (name, violation, score) in scored.chain(listed) {
            let own = descriptor.category(name).into_iter().flat_map(|known| &known.openai).map(String::as_str);
            let keys = [own.collect(), keys_for(name)].into_iter().find(|keys| !keys.is_empty()).unwrap_or(vec![name]);
            keys.iter().for_each(|key| result.raise(key, violation, score, &["text"]));
        }
        result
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

/// OpenAI's moderation API
#[utoipa::path(post, path = "/v1/moderations", request_body = ModerationRequest, responses(
    (status = 200, description = "A result for each input", body = ModerationResponse),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn moderations(caller: Caller, body: Body) -> Result<Json<ModerationResponse>> {
    let ModerationRequest { input, model } = caller.read(body, "input").await?;
    let texts = match &input {
        Value::String(text) => vec![text.clone()],
        Value::Array(items) if items.iter().all(Value::is_string) => {
            items.iter().filter_map(Value::as_str).map(str::to_owned).collect()
        }
        Value::Array(_) => vec![messages::texts_of(&input, false)?.join("\n")],
        _ => return Err(Error::invalid("input must be a string, a list of strings or a list of text parts")),
    };
    let is_openais = |name: &&str| name.starts_with("omni-moderation") || name.starts_with("text-moderation");
    let target =
        caller.target(model.as_deref().filter(|name| !is_openais(name) || caller.settings.alias(name).is_some()))?;
    let verdicts = caller.judge_all(texts.into_iter().map(|text| target.ask_prompt(text))).await?;
    Ok(Json(ModerationResponse {
        id: format!("modr-{}", caller.exchange.id),
        model: target.id.to_owned(),
        results: verdicts.iter().map(|verdict| Moderation::new(target.descriptor(verdict), verdict)).collect(),
    }))
}
