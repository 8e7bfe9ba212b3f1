//! The server from its start to its exit.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;
use tokio::time::MissedTickBehavior;

use super::idle::Timeouts;
use super::reload::Reloader;
use super::{App, connections, cors, routes};
use crate::config::{Config, Keys, ServerOptions, Settings};
use crate::guard;
use crate::monitor::traces::Traces;
use crate::monitor::{Metrics, names};
use crate::options::{EngineOptions, ModelSpec};
use crate::service::audit::Audit;
use crate::service::{Service, Store};

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 8080;
const DEFAULT_DRAIN_DELAY: Duration = Duration::from_secs(5);
const DEFAULT_CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
/// Longer than balancers keep an idle connection: mostly 60 s, and 600 s on Google Cloud.
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(620);

/// How often the file and the devices are looked at.
const TICK: Duration = Duration::from_millis(250);
/// How long a server that has failed goes on answering, so that its waiters and its probes learn of it.
const FAILURE_GRACE: Duration = Duration::from_secs(1);

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    fn install() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }
}

/// `models`, `engine` and `server` are from flags, and override the file at `path`.
pub async fn serve(
    path: Option<PathBuf>,
    models: Vec<ModelSpec>,
    engine: EngineOptions,
    server: ServerOptions,
) -> Result<()> {
    let mut signals = Signals::install()?;

    let bytes = path.as_deref().map(Config::read).transpose()?.unwrap_or_default();
    let config = Config::parse(&bytes, &path.clone().unwrap_or_default(), &models, Keys::Required)?;
    let reloader = path.map(|path| Reloader::new(path, &models, &config.models, bytes));
    let engine = engine.or(config.engine);
    let server = server.or(config.server);

    // It listens while the models load, so that the probes can say so.
    let app = Arc::new(new_app(config.settings, &server).await?);
    let listener = listen(&app, &server).await?;
    let router = cors::allow(routes::router(app.clone()), server.cors_origins.as_deref().unwrap_or_default());
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let serving = tokio::spawn(connections::serve(listener, router, timeouts(&app, &server), stopped));

    let drain_delay = server.drain_delay_ms.map_or(DEFAULT_DRAIN_DELAY, Duration::from_millis);
    let loading = async {
        let loaded = guard::load(config.models, engine, app.service.settings().policies.clone()).await?;
        Ok(app.service.start(loaded).await?)
    };
    let ended = supervise(&app, loading, reloader, &mut signals, drain_delay).await;

    app.start_draining();
    drop(stop);
    tokio::select! {
        served = serving => served?,
        _ = signals.interrupt.recv() => bail!("interrupted again, with requests still under way"),
        () = tokio::time::sleep(FAILURE_GRACE), if ended.is_err() => {}
    }

    let has_lost_every_device = app.service.has_lost_every_device();
    flush(app).await?;
    ended?;
    ensure!(!has_lost_every_device, "every device failed during the shutdown");
    Ok(())
}

async fn new_app(settings: Settings, options: &ServerOptions) -> Result<App> {
    // Metrics come first, since what follows registers some.
    let metrics = Metrics::install()?;
    metrics::gauge!(names::CONFIG_VALID).set(1);

    let with_text = options.audit_text == Some(true);
    let audit = options.audit_log.clone().map(|path| Audit::start(path, with_text)).transpose()?;
    let client_timeout = options.client_timeout_ms.map(|milliseconds| Duration::from_millis(milliseconds.get()));

    let rate_limit_store = match options.rate_limit_store.clone().filter(|url| !url.is_empty()) {
        Some(url) => Some(Store::open(url).await?),
        None => None,
    };

    Ok(App {
        service: Service::new(settings, audit, rate_limit_store),
        draining: false.into(),
        client_timeout: client_timeout.unwrap_or(DEFAULT_CLIENT_TIMEOUT),
        metrics,
        traces: tokio::task::spawn_blocking(Traces::from_environment).await??,
    })
}

async fn listen(app: &App, options: &ServerOptions) -> Result<TcpListener> {
    let host = options.host.as_deref().unwrap_or(DEFAULT_HOST);
    let port = options.port.unwrap_or(DEFAULT_PORT);
    let listening = connections::listen(host, port).await;
    let listener = listening.with_context(|| format!("cannot listen on {host}:{port} (set --host or --port)"))?;

    let address = listener.local_addr()?;
    tracing::info!("listening on http://{address}");
    if app.service.settings().tenants.is_empty() && !address.ip().is_loopback() {
        tracing::warn!(
            "no tenants are configured, so anyone who can reach this address may call without a key or a limit"
        );
    }
    Ok(listener)
}

fn timeouts(app: &App, options: &ServerOptions) -> Timeouts {
    let idle = options.idle_timeout_ms.map(|milliseconds| Duration::from_millis(milliseconds.get()));
    Timeouts { headers: app.client_timeout, idle: idle.unwrap_or(DEFAULT_IDLE_TIMEOUT.max(app.client_timeout)) }
}

/// Writes out the audit lines and the traces that are still waiting.
async fn flush(app: Arc<App>) -> Result<()> {
    if let Some(audit) = &app.service.audit {
        audit.reopen().await;
    }
    let sending = tokio::task::spawn_blocking(move || {
        if let Some(traces) = &app.traces {
            traces.shutdown();
        }
    });
    Ok(sending.await?)
}

/// Loads the models and tends the server. It returns when no further request should be admitted.
async fn supervise(
    app: &App,
    loading: impl Future<Output = Result<()>>,
    reloader: Option<Reloader>,
    signals: &mut Signals,
    drain_delay: Duration,
) -> Result<()> {
    let started = Instant::now();
    let mut loading = std::pin::pin!(loading);
    let mut is_loaded = false;
    let mut drained = std::pin::pin!(tokio::time::sleep(Duration::MAX));
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);

    // A reload may take long, as when it embeds new examples, and signals must not wait for it.
    let hangups = Notify::new();
    let mut reloading = std::pin::pin!(async {
        match reloader {
            Some(reloader) => reloader.watch(&app.service, &hangups, TICK).await,
            None => std::future::pending().await,
        }
    });

    loop {
        tokio::select! {
            () = &mut reloading => unreachable!("the file is watched for ever"),
            loaded = &mut loading, if !is_loaded => {
                loaded?;
                app.service.review();
                is_loaded = true;
                tracing::info!(seconds = started.elapsed().as_millis() as f64 / 1000.0, "ready");
            }
            _ = signals.interrupt.recv() => return Ok(()),
            _ = signals.terminate.recv(), if !app.is_draining() => {
                if !is_loaded {
                    return Ok(());
                }
                tracing::info!("SIGTERM: no longer ready; admitting requests for another {drain_delay:?}");
                app.start_draining();
                drained.set(tokio::time::sleep(drain_delay));
            }
            () = &mut drained => return Ok(()),
            _ = signals.hangup.recv() => {
                hangups.notify_one();
                if let Some(audit) = &app.service.audit {
                    audit.reopen().await;
                }
            }
            _ = ticks.tick() => {
                if app.service.has_lost_every_device() {
                    tokio::time::sleep(FAILURE_GRACE).await;
                    bail!("every device has failed");
                }
                app.metrics.upkeep();
            }
        }
    }
}
