//! The routes in this process, over guards that the tests bring.

mod own_guard;
mod queues;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, Request};
use http_body_util::BodyExt;
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::{App, routes};
use crate::config::Settings;
use crate::guard::Guard;
use crate::monitor::Metrics;
use crate::service::Service;
use crate::service::audit::Audit;

/// A process has one recorder, so each test tells its own series by the ids of its guards.
static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics::install().unwrap());

#[derive(Clone)]
struct Server {
    app: Arc<App>,
    audit_log: Arc<NamedTempFile>,
}

struct Reply {
    status: u16,
    headers: HeaderMap,
    json: Value,
}

impl Server {
    async fn new(settings: Settings, loaded: Vec<Arc<dyn Guard>>) -> Self {
        let metrics = METRICS.clone();
        let audit_log = NamedTempFile::new().unwrap();
        let audit = Audit::start(audit_log.path().to_owned(), false).unwrap();
        let service = Service::new(settings, Some(audit), None);
        service.start(loaded).await.unwrap();

        let app =
            App { service, draining: false.into(), client_timeout: Duration::from_secs(30), metrics, traces: None };
        Self { app: Arc::new(app), audit_log: Arc::new(audit_log) }
    }

    /// Sends a POST, or a GET if the body is `null`. Dropping the future is what a closed connection does.
    fn send(&self, key: &str, path: &str, body: Value) -> impl Future<Output = Reply> + use<> {
        let request = if body.is_null() { Request::get(path) } else { Request::post(path) };
        let request = request.header("x-api-key", key).body(Body::from(body.to_string())).unwrap();
        let answering = TowerToHyperService::new(routes::router(self.app.clone())).call(request);

        async move {
            let (head, body) = answering.await.unwrap().into_parts();
            let json = serde_json::from_slice(&body.collect().await.unwrap().to_bytes()).unwrap();
            Reply { status: head.status.as_u16(), headers: head.headers, json }
        }
    }

    async fn audit(&self) -> Vec<Value> {
        self.app.service.audit.as_ref().unwrap().reopen().await;
        let text = std::fs::read_to_string(self.audit_log.path()).unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The texts of this guard that have had this outcome.
    fn judgements(&self, guard: &str, outcome: &str) -> Option<usize> {
        let page = self.app.metrics.render();
        let series =
            page.lines().filter(|line| line.starts_with(&format!("shieldserve_judgements_total{{model=\"{guard}\"")));
        let own = series.filter(|line| line.contains(&format!("outcome=\"{outcome}\"")));
        own.map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).reduce(|a, b| a + b)
    }
}
