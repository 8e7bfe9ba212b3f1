//! Lets the pages of chosen sites call the server from a browser.

use std::time::Duration;

use axum::Router;
use axum::http::{HeaderName, HeaderValue, Method, header};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use super::observe::{NOT_JUDGED, REQUEST_ID};
use crate::config::Origin;

/// How long a browser may keep the answer to a preflight request.
const MAX_AGE: Duration = Duration::from_secs(600);

/// With no origins, the router stays as it is.
pub fn allow(router: Router, origins: &[Origin]) -> Router {
    if origins.iter().all(|origin| *origin == Origin::Blank) {
        return router;
    }

    let sites = origins.iter().filter_map(|origin| match origin {
        Origin::Site(site) => Some(HeaderValue::from_str(site).expect("a URL is ASCII")),
        Origin::Any | Origin::Blank => None,
    });
    let allowed = if origins.contains(&Origin::Any) { AllowOrigin::any() } else { AllowOrigin::list(sites) };

    // SDKs send headers of their own, so any are allowed.
    let layer = CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([HeaderName::from_static(NOT_JUDGED), HeaderName::from_static(REQUEST_ID), header::RETRY_AFTER])
        .max_age(MAX_AGE);
    router.layer(layer)
}
