//! Who may call, with which key, and how often.

use std::num::NonZeroU32;
use std::sync::Arc;

use subtle::ConstantTimeEq;

use super::rates::{Decision, Limiter, Store};
use crate::config::{Settings, TenantSettings, hash_key};
use crate::error::{Code, Result, at_most};

pub struct Tenant {
    pub settings: TenantSettings,
    limiter: Option<Arc<Limiter>>,
}

impl Tenant {
    /// The caller of a server that has no tenants.
    pub fn open() -> Self {
        Self { settings: TenantSettings::open(), limiter: None }
    }

    /// Counts `items` against the rate limit.
    pub async fn spend(&self, items: usize) -> Result<()> {
        let Some(limiter) = &self.limiter else { return Ok(()) };
        let per_minute = limiter.per_minute;
        at_most(per_minute.get() as usize, items, "items to count against one minute's allowance")?;

        let Some(count) = NonZeroU32::new(items as u32) else { return Ok(()) };
        let Decision::Refused(wait) = limiter.spend(count).await else { return Ok(()) };

        let id = &self.settings.id;
        let message =
            format!("the tenant {id} is over its {per_minute} requests a minute; try again after Retry-After");
        Err(Code::RateLimited.error(message).retry_after(wait))
    }

    /// Refuses `what` unless the tenant may override its policies.
    pub fn may_override(&self, what: &str) -> Result<()> {
        if self.settings.allow_overrides {
            return Ok(());
        }
        Err(Code::Forbidden.error(format!(
            "the tenant {} may not send {what}; use one of its policies, or ask for allow_overrides",
            self.settings.id
        )))
    }
}

pub struct Tenants {
    configured: Vec<Arc<Tenant>>,
    /// Serves requests that carry no key.
    anonymous: Option<Arc<Tenant>>,
}

impl Tenants {
    /// Tenants keep what they have spent under `old`, so that a reload hands out no fresh allowance.
    pub fn new(settings: &Settings, old: Option<&Self>, store: Option<&Arc<Store>>) -> Self {
        if settings.tenants.is_empty() {
            return Self { configured: Vec::new(), anonymous: Some(Arc::new(Tenant::open())) };
        }

        let mut configured = Vec::new();
        for tenant in &settings.tenants {
            let inherited = old.and_then(|old| old.limiter_of(tenant));
            let fresh = || Some(Arc::new(Limiter::new(tenant.id.clone(), tenant.requests_per_minute?, store.cloned())));
            configured.push(Arc::new(Tenant { settings: tenant.clone(), limiter: inherited.or_else(fresh) }));
        }

        let anonymous_id = settings.anonymous_tenant.as_deref();
        let anonymous = configured.iter().find(|tenant| anonymous_id == Some(&*tenant.settings.id)).cloned();
        Self { configured, anonymous }
    }

    /// The limiter of the tenant that has the same id and the same rate.
    fn limiter_of(&self, wanted: &TenantSettings) -> Option<Arc<Limiter>> {
        let same = self.configured.iter().find(|tenant| tenant.settings.id == wanted.id)?;
        same.limiter.clone().filter(|_| same.settings.requests_per_minute == wanted.requests_per_minute)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Tenant>> {
        self.configured.iter().chain(&self.anonymous)
    }

    /// Compares every key with every tenant's, in constant time. Of several that match, the first key counts.
    pub fn authenticate(&self, keys: &[&[u8]]) -> Result<Arc<Tenant>> {
        let needs_no_key = keys.is_empty() || self.configured.is_empty();
        let mut found = if needs_no_key { self.anonymous.as_ref() } else { None };

        for hash in keys.iter().rev().map(|key| hash_key(key)) {
            for tenant in &self.configured {
                if tenant.settings.key_hash.is_some_and(|own| own.ct_eq(&hash).into()) {
                    found = Some(tenant);
                }
            }
        }

        found.cloned().ok_or_else(|| {
            let problem = if keys.is_empty() { "missing" } else { "wrong" };
            let advice = "send yours as `Authorization: Bearer KEY` or `x-api-key: KEY`";
            Code::Unauthorized.error(format!("the API key is {problem}; {advice}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reload_keeps_what_a_tenant_has_spent() {
        let tenant = TenantSettings {
            id: "support".into(),
            key_hash: Some(hash_key(b"secret")),
            requests_per_minute: NonZeroU32::new(2),
            ..TenantSettings::open()
        };
        let mut settings = Settings { tenants: vec![tenant], ..Settings::default() };
        let old = Tenants::new(&settings, None, None);
        old.authenticate(&[b"secret"]).unwrap().spend(2).await.unwrap();

        settings.anonymous_tenant = Some("support".to_owned());
        let new = Tenants::new(&settings, Some(&old), None);
        assert_eq!(new.authenticate(&[]).unwrap().spend(1).await.unwrap_err().code(), "rate_limited");
        assert_eq!(new.authenticate(&[b"wrong"]).err().unwrap().code(), "unauthorized");
    }
}
