//! The scheduler's tests, and the model of a device that they share.

mod cache;
mod generation;
mod paged;
mod random_traffic;
mod whole_sequences;

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::{JobId, Outcome, Scheduler};
use crate::batch::{Generation, Job, Output, Pass, Segment};

/// A token that makes a sequence's output NaN.
const POISON: u32 = 999;

/// The row that the device gives for a sequence. Rows differ in length, so nothing may assume a width.
fn row_of(sequence: &[u32]) -> Vec<f32> {
    if sequence.contains(&POISON) {
        return vec![f32::NAN];
    }

    let mut hasher = DefaultHasher::new();
    sequence.hash(&mut hasher);
    let digest = (hasher.finish() % 1_000_003) as f32;
    vec![digest; 1 + sequence.len() % 3]
}

/// The token that the device chooses after a sequence, as a row.
fn choice_after(sequence: &[u32]) -> Vec<f32> {
    vec![row_of(sequence)[0] % 8.0]
}

/// A job that generates until it writes `stop`.
fn generating(prompt: &[u32], budget: usize, stop: Option<u32>) -> Job {
    let is_complete = Arc::new(move |written: &[u32]| written.last().copied() == stop);
    Job::generating(prompt.to_vec(), Generation { budget, is_complete })
}

/// The tokens that such a job must end with. They come from a plain loop, which knows no pages.
fn tokens_of(job: &Job) -> Vec<u32> {
    let mut written = Vec::new();
    while written.is_empty() || !job.generation().unwrap().ends_with(&written) {
        written.push(choice_after(&[&job.sequences()[0][..], &written].concat())[0] as u32);
    }
    written
}

fn scoring(prompt: &[u32]) -> Job {
    Job::new(Output::NextTokenLogits, vec![prompt.to_vec()])
}

/// What the device's probe gives for each token of a sequence.
fn probe_values_of(sequence: &[u32]) -> Vec<f32> {
    (1..=sequence.len()).map(|len| row_of(&sequence[..len])[0]).collect()
}

/// The rows of a pass of whole sequences.
fn run_whole_sequences(pass: &Pass) -> Vec<Vec<f32>> {
    pass.segments.iter().map(|segment| row_of(&pass.tokens[segment.row..][..segment.len])).collect()
}

fn page_table<'a>(pass: &'a Pass, segment: &Segment) -> &'a [u32] {
    &pass.table[segment.table..][..segment.context]
}

/// A device whose pages remember the whole prefix that they were written for.
struct PagedDevice {
    pages: Vec<Vec<u32>>,
    passes: usize,
}

impl PagedDevice {
    fn new(pages: usize) -> Self {
        Self { pages: vec![Vec::new(); pages], passes: 0 }
    }

    fn run(&mut self, pass: &Pass) -> Vec<Vec<f32>> {
        self.passes += 1;

        let written: HashSet<_> = pass.pages.iter().collect();
        assert_eq!(written.len(), pass.pages.len(), "a page is written twice");
        for segment in &pass.segments {
            self.write(pass, segment);
        }
        for segment in &pass.segments {
            self.check_reads(pass, segment);
        }

        let row = |output: &Segment| {
            let prefix = self.prefix(pass, output);
            if pass.choices.contains(&(output.row as u32)) { choice_after(prefix) } else { row_of(prefix) }
        };
        pass.outputs.iter().map(row).collect()
    }

    /// The probe's value for each token of a pass that has run.
    fn probe_values(&self, pass: &Pass) -> Vec<f32> {
        pass.pages.iter().map(|&page| row_of(&self.pages[page as usize])[0]).collect()
    }

    fn write(&mut self, pass: &Pass, segment: &Segment) {
        let table = page_table(pass, segment);
        for row in segment.row..segment.row + segment.len {
            let position = pass.positions[row] as usize;
            assert_eq!(table[position], pass.pages[row]);

            let mut prefix = match position {
                0 => Vec::new(),
                _ => self.pages[table[position - 1] as usize].clone(),
            };
            prefix.push(pass.tokens[row]);
            self.pages[pass.pages[row] as usize] = prefix;
        }
    }

    fn check_reads(&self, pass: &Pass, segment: &Segment) {
        let prefix = self.prefix(pass, segment);
        for (position, &page) in page_table(pass, segment).iter().enumerate() {
            assert_eq!(self.pages[page as usize], prefix[..=position], "a page of another prefix is read");
        }
    }

    /// The tokens up to the end of a segment.
    fn prefix(&self, pass: &Pass, segment: &Segment) -> &[u32] {
        let last_page = page_table(pass, segment)[segment.context - 1];
        &self.pages[last_page as usize]
    }

    /// Runs one pass, if there is work, and returns the jobs that end.
    fn step<T>(&mut self, scheduler: &mut Scheduler<T>) -> Option<Vec<(T, Outcome)>> {
        let pass = scheduler.start(|_| ())?;
        let rows = self.run(&pass);
        scheduler.prepare();
        Some(scheduler.finish(rows))
    }

    /// Runs until nothing is queued, and returns the tokens that each job cost, in the order of their ends.
    fn drain<T>(&mut self, scheduler: &mut Scheduler<T>) -> Vec<(T, usize)> {
        let mut costs = Vec::new();
        while let Some(ended) = self.step(scheduler) {
            for (owner, outcome) in ended {
                let (Outcome::Scored { computed, .. } | Outcome::Generated { computed, .. }) = outcome else {
                    panic!("no job here is poisoned")
                };
                costs.push((owner, computed));
            }
        }
        costs
    }
}
