//! Shares a step's tasks among the threads of the pool.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use rayon::prelude::*;

/// Each thread's working memory.
pub struct Workers<S>(Vec<S>);

impl<S: Send> Workers<S> {
    pub fn new(threads: usize, scratch: impl Fn() -> Result<S>) -> Result<Self> {
        (0..threads).map(|_| scratch()).collect::<Result<_>>().map(Self)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Runs each task once. Threads take them in order as they come free.
    pub fn run(&mut self, tasks: usize, work: impl Fn(usize, &mut S) + Sync) {
        let next = AtomicUsize::new(0);
        let threads = tasks.min(self.count());
        self.0[..threads].par_iter_mut().with_max_len(1).for_each(|scratch| {
            let claims = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            claims.take_while(|&task| task < tasks).for_each(|task| work(task, scratch));
        });
    }

    /// Runs `work` once for each row.
    pub fn rows(&mut self, rows: usize, work: impl Fn(usize, &mut S) + Sync) {
        const ROWS: usize = 32;
        let part = |task: usize| -> Range<usize> { task * ROWS..rows.min((task + 1) * ROWS) };
        self.run(rows.div_ceil(ROWS), |task, scratch| part(task).for_each(|row| work(row, scratch)));
    }
}
