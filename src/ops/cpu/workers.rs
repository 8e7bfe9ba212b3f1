//! Shares a step's tasks among the threads of the pool.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::Result;
use rayon::prelude::*;

use super::{attention, product};

/// One thread's working memory.
pub struct Scratch {
    pub product: product::Scratch,
    pub attention: attention::Scratch,
    /// A row of the model's width.
    pub row: Vec<f32>,
    /// One token's keys.
    pub keys: Vec<f32>,
}

pub struct Workers(Vec<Scratch>);

impl Workers {
    pub fn new(threads: usize, scratch: impl Fn() -> Result<Scratch>) -> Result<Self> {
        (0..threads).map(|_| scratch()).collect::<Result<_>>().map(Self)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Runs each task once. Threads take them in order as they come free.
    pub fn run(&mut self, tasks: usize, work: impl Fn(usize, &mut Scratch) + Sync) {
        let next = AtomicUsize::new(0);
        let threads = tasks.min(self.count());
        self.0[..threads].par_iter_mut().with_max_len(1).for_each(|scratch| {
            let claims = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            claims.take_while(|&task| task < tasks).for_each(|task| work(task, scratch));
        });
    }

    /// Runs `work` once for each row.
    pub fn rows(&mut self, rows: usize, work: impl Fn(usize, &mut Scratch) + Sync) {
        const ROWS: usize = 32;
        let part = |task: usize| -> Range<usize> { task * ROWS..rows.min((task + 1) * ROWS) };
        self.run(rows.div_ceil(ROWS), |task, scratch| part(task).for_each(|row| work(row, scratch)));
    }
}
