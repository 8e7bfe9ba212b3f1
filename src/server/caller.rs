//! Finds out from a request's headers who sent it.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri, header};

use super::App;
use super::compat::perspective;
use crate::error::{Error, Result};
use crate::service::{Caller, Ledger};

pub const API_KEY: &str = "x-api-key";

fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.as_bytes().split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then_some(token)
}

/// Proxies log URLs, so only Perspective's route takes a key there, since its clients can send it nowhere else.
fn key_in_query(uri: &Uri) -> Option<String> {
    let query = (uri.path() == perspective::ROUTE).then(|| Query::<HashMap<String, String>>::try_from_uri(uri));
    query?.ok()?.remove("key")
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self> {
        let in_header = parts.headers.get(API_KEY).map(|value| value.as_bytes());
        let in_query = key_in_query(&parts.uri);
        let sent = [bearer_token(&parts.headers), in_header, in_query.as_deref().map(str::as_bytes)];
        let keys: Vec<&[u8]> =
            sent.into_iter().flatten().map(<[u8]>::trim_ascii).filter(|key| !key.is_empty()).collect();

        let ledger = parts.extensions.get::<Arc<Ledger>>().expect("`observe` wraps every route");
        app.service.authenticate(&keys, ledger.clone())
    }
}
