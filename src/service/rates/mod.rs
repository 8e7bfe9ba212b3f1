//! Rate limits. Each tenant has a [`Limiter`] in this process, and replicas may share their limits in a [`Store`].

mod store;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
pub use store::Store;

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub enum Decision {
    Admitted,
    /// With the time until the allowance will be enough.
    Refused(Duration),
}

/// One tenant's allowance. It holds a minute's requests, and refills evenly.
pub struct Limiter {
    tenant: Arc<str>,
    pub per_minute: NonZeroU32,
    own: DefaultDirectRateLimiter,
    store: Option<Arc<Store>>,
}

impl Limiter {
    pub fn new(tenant: Arc<str>, per_minute: NonZeroU32, store: Option<Arc<Store>>) -> Self {
        Self { tenant, per_minute, own: RateLimiter::direct(Quota::per_minute(per_minute)), store }
    }

    /// Spends `count` requests, which must be no more than a minute's.
    pub async fn spend(&self, count: NonZeroU32) -> Decision {
        let Some(store) = &self.store else { return self.spend_own(count) };

        let cost = MINUTE * count.get() / self.per_minute.get();
        let Some(decision) = store.spend(&self.tenant, cost).await else { return self.spend_own(count) };

        // The replica keeps its own count too, so that a failure of the store does not give it a fresh allowance.
        if decision == Decision::Admitted {
            self.spend_own(count);
        }
        decision
    }

    fn spend_own(&self, count: NonZeroU32) -> Decision {
        match self.own.check_n(count) {
            Ok(Ok(())) => Decision::Admitted,
            Ok(Err(refusal)) => Decision::Refused(refusal.wait_time_from(self.own.clock().now())),
            Err(_) => Decision::Refused(MINUTE),
        }
    }
}
