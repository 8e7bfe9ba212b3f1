//! Presidio's anonymizer, which rewrites a text by the findings that come with it.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::Range;

use axum::Json;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256, Sha512};
use utoipa::ToSchema;

use super::analyze::NOT_JUDGED;
use crate::error::{Code, Error, Result, at_most};
use crate::server::body::{Body, MAX_BYTES};
use crate::server::wire::{ErrorDetail, ErrorResponse};
use crate::service::Caller;
use crate::text::{Cursor, preview};

/// The key in `anonymizers` for the entities that have none of their own.
const DEFAULT: &str = "DEFAULT";

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({
    "text": "Write to jane@example.com.",
    "analyzer_results": [{"entity_type": "EMAIL_ADDRESS", "start": 9, "end": 25, "score": 1.0}],
})))]
pub struct AnonymizeRequest {
    text: String,
    analyzer_results: Vec<Entity>,
    /// An operator for each entity, or for `DEFAULT`. Without one, a finding becomes `<ENTITY_TYPE>`.
    anonymizers: Option<HashMap<String, Operator>>,
}

#[derive(Deserialize, ToSchema)]
struct Entity {
    entity_type: String,
    start: usize,
    end: usize,
    #[serde(default)]
    score: f64,
    /// Why `/analyze` did not judge the text.
    error: Option<ErrorDetail>,
}

#[derive(Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Operator {
    Replace {
        new_value: Option<String>,
    },
    Redact,
    Keep,
    Mask {
        masking_char: char,
        chars_to_mask: usize,
        from_end: bool,
    },
    /// Without a salt, each hash has a random one, so that a short value cannot be guessed from it.
    Hash {
        hash_type: Option<HashType>,
        salt: Option<String>,
    },
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum HashType {
    Sha256,
    Sha512,
}

#[derive(Serialize, ToSchema)]
pub struct OperatorResult {
    entity_type: String,
    /// In the new text.
    start: usize,
    end: usize,
    text: String,
    operator: &'static str,
    score: f64,
}

#[derive(Serialize, ToSchema)]
pub struct AnonymizeResponse {
    text: String,
    /// From the last to the first, as Presidio has them.
    items: Vec<OperatorResult>,
}

impl Operator {
    /// Its name, and what it puts in place of a finding.
    fn apply(&self, entity: &str, found: &str) -> (&'static str, String) {
        match self {
            Self::Replace { new_value } => (
                "replace",
                new_value.clone().filter(|value| !value.is_empty()).unwrap_or_else(|| format!("<{entity}>")),
            ),
            Self::Redact => ("redact", String::new()),
            Self::Keep => ("keep", found.to_owned()),
            Self::Mask { masking_char, chars_to_mask, from_end } => {
                let len = found.chars().count();
                let masked = if *from_end { len.saturating_sub(*chars_to_mask)..len } else { 0..*chars_to_mask };
                let mask = |(at, character)| if masked.contains(&at) { *masking_char } else { character };
                ("mask", found.chars().enumerate().map(mask).collect())
            }
            Self::Hash { hash_type, salt } => {
                let salt = salt.clone().map_or_else(|| rand::random::<[u8; 32]>().to_vec(), String::into_bytes);
                let salted = [found.as_bytes(), &salt].concat();
                let hash = match hash_type.unwrap_or(HashType::Sha256) {
                    HashType::Sha256 => hex::encode(Sha256::digest(salted)),
                    HashType::Sha512 => hex::encode(Sha512::digest(salted)),
                };
                ("hash", hash)
            }
        }
    }
}

fn check(entity: &Entity, characters: usize) -> Result<()> {
    if entity.entity_type == NOT_JUDGED {
        let cause =
            entity.error.as_ref().map(|error| format!(": {}", preview(&error.message, 400))).unwrap_or_default();
        return Err(Code::Forbidden.error(format!("/analyze has not cleared this text, so it must not pass{cause}")));
    }

    let Entity { start, end, .. } = entity;
    if start > end || *end > characters {
        return Err(Error::invalid(format!(
            "a result is from {start} to {end}, and the text has {characters} characters"
        )));
    }
    Ok(())
}

/// Presidio's rules: those of one type unite where they overlap, those inside another go, and those of one type join
/// where only spaces part them. What remains is in order, with its bytes.
fn resolve(text: &str, mut entities: Vec<Entity>) -> Vec<(Range<usize>, Entity)> {
    entities.sort_by(|a, b| (&a.entity_type, a.start).cmp(&(&b.entity_type, b.start)));
    entities.dedup_by(|later, kept| {
        let unites = later.entity_type == kept.entity_type && later.start < kept.end;
        if unites {
            kept.end = kept.end.max(later.end);
            kept.score = kept.score.max(later.score);
        }
        unites
    });

    entities
        .sort_by(|a, b| (a.start, Reverse(a.end)).cmp(&(b.start, Reverse(b.end))).then(b.score.total_cmp(&a.score)));
    entities.dedup_by(|later, kept| later.end <= kept.end);

    // The starts and the ends are each in order, so each has a cursor.
    let (mut starts, mut ends) = (Cursor::new(text), Cursor::new(text));
    let with_bytes = |entity: Entity| {
        let Entity { start, end, .. } = entity;
        (starts.bytes(start..start).start..ends.bytes(end..end).end, entity)
    };
    let mut resolved: Vec<(Range<usize>, Entity)> = entities.into_iter().map(with_bytes).collect();

    resolved.dedup_by(|(later, later_entity), (kept, kept_entity)| {
        let gap = text.get(kept.end..later.start).unwrap_or_default();
        let is_spaces = !gap.is_empty() && gap.bytes().all(|byte| byte == b' ');
        let joins = is_spaces && later_entity.entity_type == kept_entity.entity_type;
        if joins {
            kept.end = later.end;
            kept_entity.score = later_entity.score;
        } else {
            kept.end = kept.end.min(later.start);
        }
        joins
    });
    resolved
}

fn rewrite(AnonymizeRequest { text, analyzer_results, anonymizers }: AnonymizeRequest) -> Result<AnonymizeResponse> {
    let characters = text.chars().count();
    analyzer_results.iter().try_for_each(|entity| check(entity, characters))?;
    let operators = anonymizers.unwrap_or_default();

    let mut reply = AnonymizeResponse { text: String::new(), items: Vec::new() };
    let mut copied = 0;
    let mut end = 0;
    for (bytes, Entity { entity_type, score, .. }) in resolve(&text, analyzer_results) {
        let operator = operators.get(&entity_type).or(operators.get(DEFAULT));
        let (operator, new) =
            operator.unwrap_or(&Operator::Replace { new_value: None }).apply(&entity_type, &text[bytes.clone()]);

        let between = &text[copied..bytes.start];
        let start = end + between.chars().count();
        end = start + new.chars().count();
        copied = bytes.end;

        reply.text.extend([between, &new]);
        at_most(4 * MAX_BYTES, reply.text.len(), "bytes in its rewritten text")?;
        reply.items.push(OperatorResult { entity_type, start, end, text: new, operator, score });
    }

    reply.text.push_str(&text[copied..]);
    reply.items.reverse();
    Ok(reply)
}

/// Presidio's anonymizer
#[utoipa::path(post, path = "/anonymize", request_body = AnonymizeRequest, responses(
    (status = 200, description = "The text with its findings replaced", body = AnonymizeResponse),
    (status = "default", description = "An error", body = ErrorResponse),
))]
pub async fn anonymize(_caller: Caller, body: Body) -> Result<Json<AnonymizeResponse>> {
    Ok(Json(rewrite(body.read("text").await?)?))
}
