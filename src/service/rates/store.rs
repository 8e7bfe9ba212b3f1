//! The Redis or Valkey server in which replicas share their rate limits.
//!
//! A request makes one call, over a connection that all requests share. The first call that fails or is late drops the
//! connection, so the requests behind it do not wait at all. A task of its own connects again.

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use metrics::{counter, gauge};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Script};
use tokio::time::timeout;

use super::Decision;
use crate::config::StoreUrl;
use crate::monitor::names;

/// How long a request waits for the store. With the timer's slack, it goes on within 50 ms.
const CALL_TIMEOUT: Duration = Duration::from_millis(40);
/// No request waits for a new connection, so that may take longer.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const PROBE_PERIOD: Duration = Duration::from_millis(500);

const KEY_PREFIX: &str = "shieldserve:rate:";
/// A probe spends as a tenant does, so that a store which is full or read-only counts as down.
const PROBE_KEY: &str = "shieldserve:probe";
const PROBE_COST: Duration = Duration::from_micros(1);

enum State {
    Starting,
    Up(MultiplexedConnection),
    Down,
}

pub struct Store {
    url: StoreUrl,
    client: Client,
    script: Script,
    state: Mutex<State>,
}

impl Store {
    /// Only a malformed URL is an error. A server must be able to start while its store is down.
    pub async fn open(url: StoreUrl) -> Result<Arc<Self>> {
        let client = url.client()?;
        let script = Script::new(include_str!("spend.lua"));
        let store = Arc::new(Self { url, client, script, state: Mutex::new(State::Starting) });

        counter!(names::RATE_LIMIT_FALLBACKS).increment(0);
        store.probe().await;
        tokio::spawn(keep_probing(Arc::downgrade(&store)));
        Ok(store)
    }

    /// `cost` is the time that the tenant takes to earn it back. `None` means that the store gave no answer.
    pub async fn spend(&self, tenant: &str, cost: Duration) -> Option<Decision> {
        let decision = self.try_spend(tenant, cost).await;
        if decision.is_none() {
            counter!(names::RATE_LIMIT_FALLBACKS).increment(1);
        }
        decision
    }

    async fn try_spend(&self, tenant: &str, cost: Duration) -> Option<Decision> {
        let mut connection = self.connection()?;
        let answer = self.call(&mut connection, &format!("{KEY_PREFIX}{tenant}"), cost).await;
        answer.map_err(|error| self.mark_down(&error)).ok()
    }

    fn connection(&self) -> Option<MultiplexedConnection> {
        match &*self.state.lock() {
            State::Up(connection) => Some(connection.clone()),
            State::Starting | State::Down => None,
        }
    }

    async fn call(&self, connection: &mut MultiplexedConnection, key: &str, cost: Duration) -> Result<Decision> {
        let mut invocation = self.script.key(key);
        invocation.arg(cost.as_micros() as u64);

        let answer = timeout(CALL_TIMEOUT, invocation.invoke_async(connection)).await.ok();
        Ok(match answer.with_context(|| format!("it did not answer within {CALL_TIMEOUT:?}"))?? {
            0 => Decision::Admitted,
            microseconds => Decision::Refused(Duration::from_micros(microseconds)),
        })
    }

    async fn connect(&self) -> Result<MultiplexedConnection> {
        let without_timeouts = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let connecting = async {
            let mut connection = self.client.get_multiplexed_async_connection_with_config(&without_timeouts).await?;
            self.script.load_async(&mut connection).await?;
            anyhow::Ok(connection)
        };

        let connected = timeout(CONNECT_TIMEOUT, connecting).await.ok();
        let mut connection = connected.with_context(|| format!("it did not answer within {CONNECT_TIMEOUT:?}"))??;
        self.call(&mut connection, PROBE_KEY, PROBE_COST).await?;
        Ok(connection)
    }

    /// Tests the connection, or makes one.
    async fn probe(&self) {
        let result = match self.connection() {
            Some(mut connection) => self.call(&mut connection, PROBE_KEY, PROBE_COST).await.map(drop),
            None => self.connect().await.map(|connection| self.mark_up(connection)),
        };
        if let Err(error) = result {
            self.mark_down(&error);
        }
    }

    fn mark_up(&self, connection: MultiplexedConnection) {
        let mut state = self.state.lock();
        *state = State::Up(connection);
        gauge!(names::RATE_LIMIT_STORE_UP).set(1);
        tracing::info!("rate limits are shared in {}", self.url);
    }

    fn mark_down(&self, error: &anyhow::Error) {
        let mut state = self.state.lock();
        if matches!(*state, State::Down) {
            return;
        }

        *state = State::Down;
        gauge!(names::RATE_LIMIT_STORE_UP).set(0);
        let cause = self.url.hide_password(&error.to_string());
        tracing::warn!("the rate limit store {} is down, so this replica counts on its own: {cause}", self.url);
    }
}

async fn keep_probing(store: Weak<Store>) {
    loop {
        tokio::time::sleep(PROBE_PERIOD).await;
        let Some(store) = store.upgrade() else { return };
        store.probe().await;
    }
}
