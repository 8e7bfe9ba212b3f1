//! Perspective's `comments:analyze`.

use std::collections::BTreeMap;

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::moderations::Moderation;
use crate::error::{Error, Result, at_most};
use crate::guard::Overflow;
use crate::input::{Field, Input, fields};
use crate::policy::MAX_CATEGORIES;
use crate::server::body::Body;
use crate::server::wire::ErrorResponse;
use crate::service::{Caller, Submission};
use crate::text::{list, preview};

pub const ROUTE: &str = "/v1alpha1/comments:analyze";
const ALIAS: &str = "perspective";

/// For each attribute that no category is named after: other names for it, and then the keys of OpenAI's moderation API
/// that stand in for it. Of several, the highest score counts.
const ATTRIBUTES: [(&str, &[&str], &[&str]); 7] = [
    ("TOXICITY", &["toxic"], &["harassment", "hate"]),
    ("SEVERE_TOXICITY", &["severe_toxic"], &[]),
    ("IDENTITY_ATTACK", &["identity_hate"], &["hate"]),
    ("INSULT", &[], &["harassment"]),
    ("PROFANITY", &["obscene"], &[]),
    ("THREAT", &[], &["harassment/threatening", "violence"]),
    ("SEXUALLY_EXPLICIT", &["sexual_explicit"], &["sexual"]),
];

/// Perspective's options that change nothing here.
const IGNORED: [&str; 8] = [
    "doNotStore",
    "do_not_store",
    "sessionId",
    "communityId",
    "session_id",
    "community_id",
    "dropUnsupportedAttributes",
    "drop_unsupported_attributes",
];

#[derive(Deserialize, ToSchema)]
struct Comment {
    text: String,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct AttributeParameters {
    /// A lower score is left out of the reply.
    #[serde(alias = "score_threshold")]
    score_threshold: Option<f64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(examples(json!({"comment": {"text": "What kind of idiot are you?"}, "requestedAttributes": {"TOXICITY": {}}})))]
pub struct AnalyzeCommentRequest {
    comment: Comment,
    /// One that the guard cannot judge is an error.
    #[serde(alias = "requested_attributes")]
    #[schema(value_type = BTreeMap<String, AttributeParameters>)]
    requested_attributes: BTreeMap<String, Option<AttributeParameters>>,
    languages: Option<Vec<String>>,
    #[serde(alias = "client_token")]
    client_token: Option<String>,
    /// Whatever else is sent, such as `context`. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
struct Probability {
    value: f64,
    /// `PROBABILITY`.
    r#type: &'static str,
}

#[derive(Serialize, ToSchema)]
struct SpanScore {
    begin: usize,
    end: usize,
    score: Probability,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct AttributeScores {
    summary_score: Probability,
    /// One, for the whole text.
    span_scores: Vec<SpanScore>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AnalyzeCommentResponse {
    attribute_scores: BTreeMap<String, AttributeScores>,
    /// As in the request.
    languages: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_token: Option<String>,
}

fn score_of(attribute: &str, judged: &Moderation) -> Option<f64> {
    let attribute = attribute.trim_end_matches("_EXPERIMENTAL");
    let highest = |keys: &[&str]| keys.iter().filter_map(|key| judged.score(key)).reduce(f64::max);

    let known = ATTRIBUTES.iter().find(|(name, ..)| *name == attribute);
    judged.score(attribute).or_else(|| known.and_then(|(_, names, keys)| highest(names).or_else(|| highest(keys))))
}

/// Perspective's comment analysis
#[utoipa::path(post, path = "/v1alpha1/comments:analyze", request_body = AnalyzeCommentRequest,
    params(("key" = Option<String>, Query, description = "A tenant's key, in place of a header")),
    responses(
        (status = 200, description = "A score for each attribute", body = AnalyzeCommentResponse),
        (status = "default", description = "Not judged", body = ErrorResponse),
    ),
)]
pub async fn analyze_comment(caller: Caller, body: Body) -> Result<Json<AnalyzeCommentResponse>> {
    let mut request: AnalyzeCommentRequest = body.read("comment").await?;
    at_most(MAX_CATEGORIES, request.requested_attributes.len(), "attributes")?;
    if request.requested_attributes.is_empty() {
        return Err(Error::invalid("requestedAttributes is empty; name one, such as TOXICITY"));
    }

    request.others.retain(|key, _| !IGNORED.contains(&key.as_str()));
    let end = request.comment.text.chars().count();
    let comment = Input::prompt(Field::new("comment.text", request.comment.text));

    let target = caller.resolve_for_route(ALIAS, None)?;
    let mut submission =
        Submission::for_scores(&target, Input { attachments: fields::leftovers(&request.others), ..comment });
    submission.options.overflow.get_or_insert(Overflow::Window);
    let verdict = caller.judge(submission).await?;

    // What a pipeline does not allow scores high on every attribute, since the reply has no other place to say so.
    let judged = Moderation::new(&caller, &verdict)?;
    let floor = (verdict.decision.is_some() && !verdict.is_safe()).then(|| verdict.highest().probability());

    let mut attribute_scores = BTreeMap::new();
    for (attribute, parameters) in request.requested_attributes {
        let Some(value) = score_of(&attribute, &judged).into_iter().chain(floor).reduce(f64::max) else {
            let known = ATTRIBUTES.iter().map(|(name, ..)| name).filter(|name| score_of(name, &judged).is_some());
            return Err(Error::invalid(format!(
                "{} cannot judge {}; add a category of that name to its policy, or ask for one of: {}",
                target.guard.info().id,
                preview(&attribute, 100),
                list(known)
            )));
        };

        if parameters.unwrap_or_default().score_threshold.is_none_or(|threshold| value >= threshold) {
            let score = Probability { value, r#type: "PROBABILITY" };
            let scores =
                AttributeScores { summary_score: score, span_scores: vec![SpanScore { begin: 0, end, score }] };
            attribute_scores.insert(attribute, scores);
        }
    }

    let languages = request.languages.unwrap_or_default();
    Ok(Json(AnalyzeCommentResponse { attribute_scores, languages, client_token: request.client_token }))
}
