//! `/docs`: Swagger UI over `/openapi.json`, from files that the binary carries.
//!
//! Every URL in the page is relative, so it also works behind a proxy that adds a prefix to the path.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::Path;
use axum::http::header;
use axum::response::{Html, IntoResponse, Redirect, Response};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::{Code, Result};

const POLICY: &str = "default-src 'none'; connect-src 'self'; script-src 'self'; style-src 'self' 'unsafe-inline'; \
                      img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub async fn page() -> impl IntoResponse {
    ([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(include_str!("index.html")))
}

/// Under `/docs/`, the page's relative URLs would lead nowhere.
pub async fn without_slash() -> Redirect {
    Redirect::permanent("../docs")
}

pub async fn file(Path(name): Path<String>) -> Result<Response> {
    let (content_type, bytes) = match &*name {
        "start.js" => ("text/javascript; charset=utf-8", include_bytes!("start.js").into()),
        "swagger-ui-bundle.js" => ("text/javascript; charset=utf-8", of_swagger_ui(&name)),
        "swagger-ui.css" => ("text/css; charset=utf-8", of_swagger_ui(&name)),
        _ => return Err(Code::NotFound.error("there is no such file; /docs describes the routes")),
    };
    Ok(([(header::CONTENT_TYPE, content_type)], bytes).into_response())
}

fn of_swagger_ui(name: &str) -> std::borrow::Cow<'static, [u8]> {
    let file = utoipa_swagger_ui::serve(name, Arc::default()).ok().flatten();
    file.expect("Swagger UI has this file").bytes
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Route {
    /// The heading that it stands under.
    tag: String,
    /// Requests for a POST, and replies for a GET. The first is the one that the page shows.
    examples: Vec<Example>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Example {
    summary: String,
    value: Value,
}

/// Adds the headings and examples of `examples.toml` to an OpenAPI description.
pub fn add_examples(description: &mut Value) {
    let routes: BTreeMap<String, Route> = toml::from_str(include_str!("examples.toml")).expect("the file is valid");

    for (path, Route { tag, examples }) in routes {
        let methods = &mut description["paths"][&path];
        let (method, content) = match methods.get("post") {
            Some(_) => ("post", "/requestBody/content"),
            None => ("get", "/responses/200/content"),
        };
        let operation = &mut methods[method];
        operation["tags"] = json!([tag]);

        // Keys come out in sorted order, so they are numbers.
        let numbered = |(number, Example { summary, value }): (usize, Example)| {
            (number.to_string(), json!({"summary": summary, "value": value}))
        };
        let media_types = operation.pointer_mut(content).and_then(Value::as_object_mut);
        let media_type = media_types.and_then(|types| types.values_mut().next()).expect("the route is described");
        media_type["examples"] = (1..).zip(examples).map(numbered).collect();
    }

    description["tags"] = json!([
        {"name": "Judging", "description": "shieldserve's own API"},
        {"name": "Server", "description": "What is served, and how it fares"},
        {"name": "Compatibility", "description": "The APIs of other servers, for their clients"},
    ]);
}
