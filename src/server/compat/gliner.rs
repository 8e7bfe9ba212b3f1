//! The GLiNER server that NeMo's PII rails call, on a route of its own or behind the chat route.

use std::sync::Arc;

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::spans;
use crate::error::{Error, Result};
use crate::guard::Target;
use crate::guard::detectors::pii::{GLINER_MODEL, entity_of};
use crate::input::{Attachment, fields};
use crate::server::body::Body;
use crate::server::wire::ErrorResponse;
use crate::service::Caller;
use crate::text::{Cursor, is_same_name, list, merge_ranges, preview, replace_ranges};

/// What NeMo sends unless it is configured otherwise.
const DEFAULT_THRESHOLD: f64 = 0.5;

#[derive(Deserialize, ToSchema)]
pub struct Extraction {
    /// Such as `email` or `PHONE_NUMBER`. One that the detector cannot find is an error.
    labels: Option<Vec<String>>,
    threshold: Option<f64>,
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"text": "Write to jane@example.com.", "labels": ["email"]})))]
pub struct ExtractRequest {
    text: String,
    /// A detector, pipeline or alias. The default is `nvidia/gliner-pii`, which is the first `pii` detector.
    model: Option<String>,
    #[serde(flatten)]
    extraction: Extraction,
    /// Whatever else is sent. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub struct EntitySpan {
    value: String,
    /// The request's own label, if it has one for the entity.
    suggested_label: String,
    start_position: usize,
    end_position: usize,
    score: f64,
}

#[derive(Serialize, ToSchema)]
pub struct ExtractResponse {
    /// They never overlap.
    entities: Vec<EntitySpan>,
    total_entities: usize,
    /// The text with each entity as `[value](label)`.
    tagged_text: String,
}

/// Whether a chat request is NeMo's GLiNER rail, which always sends `flat_ner`. An alias with a reply keeps that.
pub fn is_from_rail(target: &Target, others: &Map<String, Value>) -> bool {
    let is_meant = others.contains_key("flat_ner") || target.name == GLINER_MODEL;
    is_meant && target.guard.info().has_findings && target.reply.is_none()
}

/// The guard's category for a label.
fn category_for(target: &Target, label: &str) -> Result<String> {
    let info = target.guard.info();
    let names = || info.descriptor.categories.iter().map(|category| &category.name);
    let is_same_entity = |name: &&String| entity_of(label).is_some_and(|entity| entity_of(name) == Some(entity));

    let found = names().find(|name| is_same_name(name, label)).or_else(|| names().find(is_same_entity));
    found.cloned().ok_or_else(|| {
        Error::invalid(format!("{} cannot find \"{}\"; it finds: {}", info.id, preview(label, 100), list(names())))
    })
}

impl Extraction {
    pub async fn run(
        self,
        caller: &Caller,
        target: Target<'_>,
        text: Arc<str>,
        attachments: Vec<Attachment>,
    ) -> Result<ExtractResponse> {
        let labels = self.labels.unwrap_or_default();
        let categories: Vec<String> = labels.iter().map(|label| category_for(&target, label)).collect::<Result<_>>()?;

        let search = spans::Search {
            text: text.clone(),
            attachments,
            categories: (!categories.is_empty()).then(|| categories.clone()),
            threshold: self.threshold.filter(|&threshold| threshold != DEFAULT_THRESHOLD),
        };
        let findings = spans::find(caller, target, search).await?;

        // NeMo garbles a text whose spans overlap.
        let merged =
            merge_ranges(findings.into_iter().map(|finding| (finding.span.characters.clone(), finding)).collect());

        let mut cursor = Cursor::new(&text);
        let mut entities = Vec::new();
        let mut tags = Vec::new();
        for (characters, finding) in merged {
            let asked = categories.iter().position(|category| *category == *finding.category);
            let label = asked.map_or_else(|| finding.category.to_lowercase(), |index| labels[index].clone());
            let bytes = cursor.bytes(characters.clone());
            let value = text[bytes.clone()].to_owned();

            tags.push((bytes, format!("[{value}]({label})")));
            entities.push(EntitySpan {
                value,
                suggested_label: label,
                start_position: characters.start,
                end_position: characters.end,
                score: finding.score,
            });
        }
        Ok(ExtractResponse { total_entities: entities.len(), entities, tagged_text: replace_ranges(&text, tags) })
    }
}

/// The GLiNER server of NeMo's PII rails
#[utoipa::path(post, path = "/v1/extract", request_body = ExtractRequest, responses(
    (status = 200, description = "The entities", body = ExtractResponse),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn extract(caller: Caller, body: Body) -> Result<Json<ExtractResponse>> {
    let ExtractRequest { text, model, extraction, others } = body.read("text").await?;
    let target = caller.resolve(model.as_deref().or(Some(GLINER_MODEL)))?;
    Ok(Json(extraction.run(&caller, target, text.into(), fields::leftovers(&others)).await?))
}
