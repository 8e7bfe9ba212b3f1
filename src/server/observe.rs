//! Gives every request an id, and records how it ended, also if its caller leaves first.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::FutureExt;
use metrics::{counter, histogram};
use opentelemetry::KeyValue;
use opentelemetry::trace::{Span, Status};

use super::App;
use crate::error::Code;
use crate::monitor::names;
use crate::service::{Ending, Ledger};

pub const REQUEST_ID: &str = "x-request-id";
pub const NOT_JUDGED: &str = "x-not-judged";
const MAX_REQUEST_ID_LEN: usize = 128;

/// The routes that machines call all the time, and that would drown the log.
const UNOBSERVED: [&str; 3] = ["/health", "/ready", "/metrics"];

/// Writes a request's log line, metrics and span when it is dropped.
struct Observation {
    app: Arc<App>,
    ledger: Arc<Ledger>,
    route: String,
    /// Whether the route judges texts, which every one does that takes a POST.
    judges: bool,
    /// The reply's status and error. `None` means that the caller has left.
    reply: Option<(u16, Option<Code>)>,
    span: Option<opentelemetry_sdk::trace::Span>,
}

impl Drop for Observation {
    fn drop(&mut self) {
        let (status, error) = self.reply.unwrap_or((Code::Abandoned.status(), None));
        self.log(status, error);
        self.end_span(status, error);

        // A server so slow that its callers give up first has an outage too.
        if self.judges
            && self.reply.is_none()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let app = self.app.clone();
            let ledger = self.ledger.clone();
            let ending = Ending { looks_judged: false, error: Some(Code::Abandoned) };
            runtime.spawn(async move { app.service.record(&ledger, ending).await });
        }
    }
}

impl Observation {
    fn log(&self, status: u16, error: Option<Code>) {
        let route = &*self.route;
        let tenant = self.ledger.tenant();
        let elapsed = self.ledger.started.elapsed();

        let labels = [("route", route.to_owned()), ("status", status.to_string()), ("tenant", tenant.to_owned())];
        counter!(names::REQUESTS, &labels).increment(1);
        histogram!(names::REQUEST_DURATION, "route" => route.to_owned()).record(elapsed);

        // The error's message is left out: it may quote the caller's text.
        let code = error.map(Code::name);
        let duration_ms = elapsed.as_micros() as f64 / 1000.0;
        tracing::info!(request_id = self.ledger.request_id, route, status, tenant, code, duration_ms, "request");
    }

    fn end_span(&mut self, status: u16, error: Option<Code>) {
        let Some(mut span) = self.span.take() else { return };
        span.set_attributes([
            KeyValue::new("http.route", self.route.clone()),
            KeyValue::new("http.response.status_code", i64::from(status)),
            KeyValue::new("shieldserve.request_id", self.ledger.request_id.clone()),
            KeyValue::new("shieldserve.tenant", self.ledger.tenant().to_owned()),
        ]);
        if status >= 500 {
            span.set_status(Status::error(error.map(Code::name).unwrap_or_default()));
        }
    }

    async fn conclude(mut self, response: &mut Response) {
        let error = response.extensions().get::<Code>().copied();
        self.reply = Some((response.status().as_u16(), error));
        if !self.judges || error == Some(Code::MethodNotAllowed) {
            return;
        }

        let ending = Ending { looks_judged: response.status().is_success(), error };
        let not_judged = self.app.service.record(&self.ledger, ending).await;
        if not_judged > 0 {
            response.headers_mut().insert(NOT_JUDGED, not_judged.into());
        }
    }
}

/// The caller's own, if it is fit for a log and a header.
fn request_id(headers: &HeaderMap) -> String {
    let is_usable =
        |id: &&str| (1..=MAX_REQUEST_ID_LEN).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic());
    match headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()).filter(is_usable) {
        Some(id) => id.to_owned(),
        None => uuid::Uuid::new_v4().simple().to_string(),
    }
}

pub async fn observe(State(app): State<Arc<App>>, mut request: Request, next: Next) -> Response {
    let ledger = Arc::new(Ledger::new(request_id(request.headers())));
    request.extensions_mut().insert(ledger.clone());

    let path = request.extensions().get::<MatchedPath>().map(MatchedPath::as_str);
    let route = path.unwrap_or("other");
    let observation = (!UNOBSERVED.contains(&route)).then(|| Observation {
        app: app.clone(),
        ledger: ledger.clone(),
        route: route.to_owned(),
        judges: path.is_some() && request.method() == Method::POST,
        reply: None,
        span: app.traces.as_ref().map(|traces| traces.span(format!("{} {route}", request.method()), request.headers())),
    });

    let mut response = AssertUnwindSafe(next.run(request)).catch_unwind().await.unwrap_or_else(|_| {
        Code::InferenceFailed.error("the server failed on this request, so the text was not judged").into_response()
    });
    if let Some(observation) = observation {
        observation.conclude(&mut response).await;
    }

    let headers = response.headers_mut();
    headers.insert(REQUEST_ID, HeaderValue::from_str(&ledger.request_id).expect("the id is visible ASCII"));
    if app.is_draining() {
        // This moves kept-alive clients to another replica before this one stops listening.
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
