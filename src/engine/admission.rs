//! Bounds the tokens that wait for one model, and keeps room in that bound for every tenant.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
struct Queued {
    total: usize,
    by_tenant: HashMap<Arc<str>, usize>,
}

#[derive(Clone, Default)]
pub struct Admission(Arc<Mutex<Queued>>);

/// Tokens that count as queued until this is dropped.
pub struct Ticket {
    admission: Admission,
    tenant: Arc<str>,
    tokens: usize,
}

impl Admission {
    pub fn queued(&self) -> usize {
        self.0.lock().total
    }

    /// A ticket for each size, or none at all.
    ///
    /// An empty queue takes anything. A full one still takes a tenant's first request, and further ones up to an even
    /// share of the limit, so the total can pass the limit while a flood drains.
    pub fn admit(&self, tenant: &Arc<str>, sizes: &[usize], limit: usize) -> Option<Vec<Ticket>> {
        let (mut queued, tokens) = (self.0.lock(), sizes.iter().sum::<usize>());
        let fits = match queued.by_tenant.get(tenant) {
            _ if queued.total == 0 || queued.total + tokens <= limit => true,
            Some(own) => own + tokens <= limit / queued.by_tenant.len(),
            None => tokens <= limit,
        };
        fits.then(|| {
            queued.total += tokens;
            *queued.by_tenant.entry(tenant.clone()).or_default() += tokens;
            sizes.iter().map(|&tokens| Ticket { admission: self.clone(), tenant: tenant.clone(), tokens }).collect()
        })
    }
}

impl Ticket {
    pub fn tokens(&self) -> usize {
        self.tokens
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut queued = self.admission.0.lock();
        queued.total -= self.tokens;
        if let Some(own) = queued.by_tenant.get_mut(&self.tenant) {
            *own -= self.tokens;
            if *own == 0 {
                queued.by_tenant.remove(&self.tenant);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_the_flood_and_not_its_neighbour() {
        let (admission, flood, quiet) = (Admission::default(), Arc::from("flood"), Arc::from("quiet"));
        let oversized = admission.admit(&flood, &[500], 100).unwrap();
        assert!(admission.admit(&flood, &[1], 100).is_none());
        drop(oversized);
        let _flood = admission.admit(&flood, &[60, 40], 100).unwrap();
        assert!(admission.admit(&flood, &[1], 100).is_none());
        let held = [admission.admit(&quiet, &[30], 100).unwrap(), admission.admit(&quiet, &[20], 100).unwrap()];
        assert!(admission.admit(&quiet, &[1], 100).is_none());
        drop(held);
        assert_eq!(admission.queued(), 100);
    }
}
