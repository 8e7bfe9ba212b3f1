//! Who may call, with which key, and how often.

use std::num::NonZeroU32;
use std::sync::Arc;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::error::{Code, Result};
use crate::policy::DEFAULT_POLICY;

pub struct Tenant {
    pub id: Arc<str>,
    /// The SHA-256 of its key. Only the anonymous tenant may have none.
    pub key: Option<[u8; 32]>,
    pub default_policy: String,
    /// `None` is all of them.
    pub policies: Option<Vec<String>>,
    pub allow_overrides: bool,
    pub rate: Option<Rate>,
}

#[derive(Clone)]
pub struct Rate {
    per_minute: NonZeroU32,
    limiter: Arc<DefaultDirectRateLimiter>,
}

impl Rate {
    pub fn per_minute(per_minute: NonZeroU32) -> Self {
        Self { per_minute, limiter: Arc::new(RateLimiter::direct(Quota::per_minute(per_minute))) }
    }
}

pub fn hash_key(key: &[u8]) -> [u8; 32] {
    Sha256::digest(key).into()
}

impl Tenant {
    /// The caller of a server that has no tenants.
    pub fn open() -> Self {
        Self {
            id: "anonymous".into(),
            key: None,
            default_policy: DEFAULT_POLICY.to_owned(),
            policies: None,
            allow_overrides: true,
            rate: None,
        }
    }

    pub fn may_use(&self, policy: &str) -> bool {
        self.policies.as_ref().is_none_or(|allowed| allowed.iter().any(|id| id == policy))
    }

    /// Counts `items` against the rate limit.
    pub fn spend(&self, items: usize) -> Result<()> {
        let (Some(Rate { per_minute, limiter }), Some(count)) = (&self.rate, NonZeroU32::new(items as u32)) else {
            return Ok(());
        };
        crate::error::at_most(per_minute.get() as usize, items, "items to count against one minute's allowance")?;
        match limiter.check_n(count) {
            Ok(Err(refusal)) => Err(Code::RateLimited
                .error(format!(
                    "the tenant {} is over its {per_minute} requests a minute; try again after Retry-After",
                    self.id
                ))
                .retry_after(refusal.wait_time_from(limiter.clock().now()))),
            _ => Ok(()),
        }
    }

    /// Refuses `what` unless the tenant may override its policies.
    pub fn may_override(&self, what: &str) -> Result<()> {
        if self.allow_overrides {
            return Ok(());
        }
        Err(Code::Forbidden.error(format!(
            "the tenant {} may not send {what}; use one of its policies, or ask for allow_overrides",
            self.id
        )))
    }
}

pub struct Tenants {
    pub all: Vec<Arc<Tenant>>,
    /// Serves requests that carry no key.
    pub anonymous: Option<Arc<Tenant>>,
}

impl Default for Tenants {
    fn default() -> Self {
        Self { all: Vec::new(), anonymous: Some(Arc::new(Tenant::open())) }
    }
}

impl Tenants {
    /// Compares every key with every tenant's, in constant time.
    pub fn authenticate(&self, keys: &[&[u8]]) -> Result<Arc<Tenant>> {
        let mut found = self.anonymous.as_ref().filter(|_| keys.is_empty() || self.all.is_empty());
        for hash in keys.iter().rev().map(|key| hash_key(key)) {
            for tenant in &self.all {
                if tenant.key.is_some_and(|key| key.ct_eq(&hash).into()) {
                    found = Some(tenant);
                }
            }
        }
        let problem = if keys.is_empty() { "missing" } else { "wrong" };
        let refusal =
            || format!("the API key is {problem}; send yours as `Authorization: Bearer KEY` or `x-api-key: KEY`");
        found.cloned().ok_or_else(|| Code::Unauthorized.error(refusal()))
    }

    /// Takes over what tenants have spent under `old`, so that a reload hands out no fresh allowance.
    pub fn inherit(&mut self, old: &Self) {
        let anonymous = self.anonymous.take();
        let place =
            anonymous.as_ref().and_then(|anonymous| self.all.iter().position(|tenant| Arc::ptr_eq(tenant, anonymous)));
        let open = anonymous.filter(|_| place.is_none());
        for tenant in self.all.iter_mut().filter_map(Arc::get_mut) {
            let before = old.all.iter().find(|before| before.id == tenant.id).and_then(|before| before.rate.as_ref());
            if let (Some(rate), Some(before)) = (&mut tenant.rate, before)
                && rate.per_minute == before.per_minute
            {
                *rate = before.clone();
            }
        }
        self.anonymous = place.map(|place| self.all[place].clone()).or(open);
    }
}
