//! Who may ask for what, and the record of what was answered. It knows nothing of HTTP, nor of kinds of guard.
//!
//! The [`Service`] holds the settings, the tenants and the registry of guards, and replaces them together at a reload.
//! It turns a key into a [`Caller`], who hands it [`Submission`]s. For each it checks the caller's rights and rate, cuts
//! the input into passages, has those judged that it does not remember, and merges their verdicts. Every outcome goes
//! into the request's [`Ledger`], which is counted and audited when the request ends.

pub mod audit;
mod caller;
mod outcomes;
mod rates;
mod tenants;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use audit::Audit;
pub use caller::{Caller, MAX_ITEMS, PolicySource, Submission};
pub use outcomes::{Ending, Ledger};
use parking_lot::RwLock;
pub use rates::Store;
use tenants::{Tenant, Tenants};

use crate::config::Settings;
use crate::error::{Error, Result};
use crate::guard::{Guard, Memory, Registry};
use crate::policy::Policy;

pub struct Service {
    state: RwLock<Arc<State>>,
    /// Held while a new state is made, so that a start and a reload do not undo each other.
    changing: tokio::sync::Mutex<()>,
    pub audit: Option<Audit>,
    rate_limit_store: Option<Arc<Store>>,
}

/// All that a reload replaces. A request keeps the state under which it arrived.
struct State {
    settings: Arc<Settings>,
    tenants: Tenants,
    /// The guards that run models, once they have loaded.
    loaded: Option<Vec<Arc<dyn Guard>>>,
    registry: Option<Registry>,
    /// The verdicts that were reached under these settings.
    memory: Arc<Memory>,
}

impl State {
    fn new(settings: Arc<Settings>, tenants: Tenants, loaded: Option<Vec<Arc<dyn Guard>>>) -> Result<Self> {
        let Settings { definitions, aliases, default_guard, .. } = &*settings;
        let registry =
            loaded.as_ref().map(|loaded| Registry::new(loaded, definitions, aliases, default_guard.as_deref()));
        Ok(Self { registry: registry.transpose()?, settings, tenants, loaded, memory: Arc::default() })
    }

    fn registry(&self) -> Result<&Registry> {
        self.registry.as_ref().ok_or_else(|| {
            let loading = Error::unavailable("the models are still loading; try again when /ready answers 200");
            loading.retry_after(Duration::from_secs(5))
        })
    }

    fn guards(&self) -> &[Arc<dyn Guard>] {
        self.registry.as_ref().map_or(&[], Registry::guards)
    }
}

impl Service {
    /// It answers "still loading" until it is started.
    pub fn new(settings: Settings, audit: Option<Audit>, rate_limit_store: Option<Arc<Store>>) -> Self {
        let tenants = Tenants::new(&settings, None, rate_limit_store.as_ref());
        let state = State::new(Arc::new(settings), tenants, None).expect("no guard is built yet");
        Self { state: RwLock::new(Arc::new(state)), changing: Default::default(), audit, rate_limit_store }
    }

    /// For callers in this process, who are neither audited nor limited.
    pub fn local(settings: Settings) -> Self {
        Self::new(settings, None, None)
    }

    fn state(&self) -> Arc<State> {
        self.state.read().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.state.read().settings.clone()
    }

    /// Takes the guards that run models, once they have loaded.
    pub async fn start(&self, loaded: Vec<Arc<dyn Guard>>) -> Result<()> {
        let _changing = self.changing.lock().await;
        self.change(self.settings(), Some(loaded)).await
    }

    /// The old state serves until every guard of the new one is ready.
    async fn change(&self, settings: Arc<Settings>, loaded: Option<Vec<Arc<dyn Guard>>>) -> Result<()> {
        let tenants = Tenants::new(&settings, Some(&self.state().tenants), self.rate_limit_store.as_ref());
        let state = State::new(settings, tenants, loaded)?;
        for guard in state.guards() {
            guard.warm_up().await?;
        }

        *self.state.write() = Arc::new(state);
        Ok(())
    }

    /// Replaces the settings, unless that would open a closed server.
    pub async fn reload(&self, settings: Settings) -> anyhow::Result<()> {
        let _changing = self.changing.lock().await;
        let state = self.state();
        let old = &state.settings;
        ensure!(
            !settings.tenants.is_empty() || old.tenants.is_empty(),
            "it has no tenants any more, which would open the server to everyone; that takes a restart"
        );
        ensure!(
            !settings.admits_anonymous() || old.admits_anonymous(),
            "it now has an anonymous_tenant, which would admit requests without a key; that takes a restart"
        );

        Ok(self.change(Arc::new(settings), state.loaded.clone()).await?)
    }

    /// Warns of settings that do not fit the guards, which only shows once those have loaded.
    pub fn review(&self) {
        let state = self.state();
        let defaults: BTreeSet<&str> = state.tenants.iter().map(|tenant| &*tenant.settings.default_policy).collect();
        let policies = state.settings.policies.iter().map(|(id, policy)| (id.as_str(), &**policy));
        let default_policies: Vec<(&str, &Policy)> = policies.filter(|(id, _)| defaults.contains(id)).collect();

        for guard in state.guards() {
            guard.review(&default_policies);
        }
    }

    /// Fails while the models load.
    pub fn check_ready(&self) -> Result<()> {
        self.state.read().registry().map(drop)
    }

    pub fn has_lost_every_device(&self) -> bool {
        let state = self.state();
        let loaded = state.loaded.as_deref().unwrap_or_default();
        !loaded.is_empty() && !loaded.iter().any(|guard| guard.is_alive())
    }

    /// Brings the guards' metrics up to date, for a scrape.
    pub fn publish(&self) {
        for guard in self.state().guards() {
            guard.publish();
        }
    }

    /// The caller who has one of these keys.
    pub fn authenticate(&self, keys: &[&[u8]], ledger: Arc<Ledger>) -> Result<Caller> {
        let state = self.state();
        let tenant = state.tenants.authenticate(keys)?;
        Ok(Caller::new(state, tenant, ledger))
    }

    /// A caller in this process, who needs no key and has no limits.
    pub fn local_caller(&self) -> Caller {
        Caller::new(self.state(), Arc::new(Tenant::open()), Arc::new(Ledger::new(String::new())))
    }
}
