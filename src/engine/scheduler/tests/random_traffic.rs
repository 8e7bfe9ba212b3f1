//! Jobs arrive and are cancelled at any moment, and some passes fail. Every job that stays must end, once, and with the
//! rows of its own sequences, or the tokens that follow its own prompt.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::{
    JobId, Outcome, POISON, PagedDevice, Scheduler, generating, probe_values_of, row_of, run_whole_sequences, tokens_of,
};
use crate::batch::{Job, Output, Pass};

/// A queue that is not empty after this many further passes is stuck.
const MAX_PASSES_TO_DRAIN: usize = 20_000;
/// The smallest pool, which also holds the longest sequence.
const MIN_PAGES: usize = 40;
const MAX_BUDGET: usize = 20;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Prompts,
    Continuation,
    Probe,
    Generation { budget: usize, stop: Option<u32> },
}

#[derive(Clone, Debug)]
enum Event {
    Submit { tenant: &'static str, sequences: Vec<Vec<u32>>, kind: Kind },
    Cancel(Index),
}

/// One pass, and what happens around it.
#[derive(Clone, Debug, Default)]
struct Step {
    before_start: Vec<Event>,
    before_prepare: Vec<Event>,
    before_finish: Vec<Event>,
    /// The device returns infinities, and leaves rubbish in the pages that it writes.
    fails: bool,
}

/// Sequences of at most 39 tokens with a common start. That is mostly zeros, so jobs share prefixes too.
fn sequences() -> impl Strategy<Value = Vec<Vec<u32>>> {
    let content = vec(weighted(0.1).prop_map(u32::from), 0..32);
    let tails = vec(vec(0..3_u32, 1..8), 1..6);

    (content, weighted(0.05), tails).prop_map(|(mut content, is_poisoned, tails)| {
        if is_poisoned {
            content.push(POISON);
        }
        tails.into_iter().map(|tail| [content.clone(), tail].concat()).collect()
    })
}

fn events() -> impl Strategy<Value = Vec<Event>> {
    let scoring = select(&[Kind::Prompts, Kind::Prompts, Kind::Continuation, Kind::Probe][..]);
    let generation =
        (1..=MAX_BUDGET, proptest::option::of(0..8_u32)).prop_map(|(budget, stop)| Kind::Generation { budget, stop });
    let kind = prop_oneof![2 => scoring, 1 => generation];
    let submit = (select(&["a", "b", "c"][..]), sequences(), kind)
        .prop_map(|(tenant, sequences, kind)| Event::Submit { tenant, sequences, kind });
    let cancel = any::<Index>().prop_map(Event::Cancel);
    vec(prop_oneof![4 => submit, 1 => cancel], 0..2)
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = (events(), events(), events(), weighted(0.05)).prop_map(
        |(before_start, before_prepare, before_finish, fails)| Step {
            before_start,
            before_prepare,
            before_finish,
            fails,
        },
    );
    vec(step, 0..80)
}

/// A job's owner is its serial number.
struct Simulation {
    scheduler: Scheduler<usize>,
    /// Passes of whole sequences need none.
    device: Option<PagedDevice>,
    submitted: usize,
    open_jobs: BTreeMap<usize, (JobId, Job)>,
    /// The jobs that were in a pass that failed.
    unlucky_jobs: HashSet<usize>,
}

impl Simulation {
    fn new(scheduler: Scheduler<usize>, device: Option<PagedDevice>) -> Self {
        Self { scheduler, device, submitted: 0, open_jobs: BTreeMap::new(), unlucky_jobs: HashSet::new() }
    }

    fn run(mut self, steps: &[Step]) {
        for step in steps {
            self.step(step);
        }
        for _ in 0..MAX_PASSES_TO_DRAIN {
            self.step(&Step::default());
            if self.open_jobs.is_empty() {
                break;
            }
        }
        assert!(self.open_jobs.is_empty(), "a job never ends");

        // A prepared pass of cancelled jobs gives its pages back at the next start.
        assert!(self.scheduler.start(|_| ()).is_none());
        assert_eq!(self.scheduler.pages_in_use(), 0);
        assert_eq!(self.scheduler.backlog(), 0);
        assert!(self.scheduler.planner.cache().is_none_or(|cache| cache.for_growing() == 0));
    }

    fn step(&mut self, step: &Step) {
        self.apply(&step.before_start);

        let mut members = Vec::new();
        let Some(pass) = self.scheduler.start(|owner| members.push(*owner)) else {
            assert!(self.open_jobs.is_empty(), "jobs wait while the device is idle");
            return;
        };
        let may_exceed_budget = self.device.is_none() && pass.segments.len() == 1;
        assert!(pass.tokens.len() <= self.scheduler.budget || may_exceed_budget, "a pass is over the budget");
        assert!(members.iter().all(|member| self.open_jobs.contains_key(member)), "a cancelled job is computed");

        let mut rows = match &mut self.device {
            Some(device) => device.run(&pass),
            None => run_whole_sequences(&pass),
        };
        if let Some(device) = &self.device {
            self.scheduler.keep_probe_values(&pass, &device.probe_values(&pass));
        }
        if step.fails && !rows.is_empty() {
            rows.fill(vec![f32::INFINITY]);
            self.spoil_pages(&pass);
            self.unlucky_jobs.extend(members);
        }

        self.apply(&step.before_prepare);
        self.scheduler.prepare();
        self.apply(&step.before_finish);

        for (owner, outcome) in self.scheduler.finish(rows) {
            self.check_outcome(owner, outcome);
        }
    }

    fn spoil_pages(&mut self, pass: &Pass) {
        let Some(device) = &mut self.device else { return };
        for &page in &pass.pages {
            device.pages[page as usize].clear();
        }
    }

    fn apply(&mut self, events: &[Event]) {
        for event in events {
            match event {
                Event::Submit { tenant, sequences, kind } => self.submit(tenant, sequences, *kind),
                Event::Cancel(index) => self.cancel(index),
            }
        }

        let open_tokens: usize = self.open_jobs.values().map(|(_, job)| job.distinct_tokens()).sum();
        assert_eq!(self.scheduler.backlog(), open_tokens);
        if let Some(cache) = self.scheduler.planner.cache() {
            cache.audit();
        }
    }

    fn submit(&mut self, tenant: &str, sequences: &[Vec<u32>], kind: Kind) {
        let first = &sequences[0];
        let job = match kind {
            _ if self.device.is_none() => Job::new(Output::PooledLogits, sequences.to_vec()),
            Kind::Continuation => Job::new(Output::NextTokenLogits, sequences.to_vec()).into_continuation(),
            Kind::Generation { budget, stop } => generating(first, budget.min(MIN_PAGES - first.len()), stop),
            Kind::Probe if first.len() > 1 => Job::probe(first, first.len() - 1),
            Kind::Prompts | Kind::Probe => Job::new(Output::NextTokenLogits, sequences.to_vec()),
        };

        self.submitted += 1;
        let id = self.scheduler.submit(&Arc::from(tenant), job.clone(), self.submitted);
        self.open_jobs.insert(self.submitted, (id, job));
    }

    fn cancel(&mut self, index: &Index) {
        let owners: Vec<usize> = self.open_jobs.keys().copied().collect();
        if owners.is_empty() {
            return;
        }

        let (id, _) = self.open_jobs.remove(index.get(&owners)).unwrap();
        self.scheduler.cancel(id);
    }

    fn check_outcome(&mut self, owner: usize, outcome: Outcome) {
        let (_, job) = self.open_jobs.remove(&owner).expect("a job ends once");
        match outcome {
            Outcome::Scored { logits, .. } if job.is_probe() => {
                assert_eq!(logits, [probe_values_of(&job.sequences()[0][..job.distinct_tokens()])]);
            }
            Outcome::Scored { logits, .. } => {
                let expected: Vec<_> = job.sequences().iter().map(|sequence| row_of(sequence)).collect();
                assert_eq!(logits, expected);
            }
            Outcome::Generated { tokens, .. } => assert_eq!(tokens, tokens_of(&job)),
            Outcome::NotFinite => {
                let is_poisoned = job.sequences()[0].contains(&POISON);
                assert!(is_poisoned || self.unlucky_jobs.contains(&owner), "a sound job fails");
            }
        }
    }
}

proptest! {
    #[test]
    fn the_paged_planner_keeps_every_invariant(budget in 1..60_usize, pages in MIN_PAGES..160, steps in steps()) {
        Simulation::new(Scheduler::paged(budget, pages), Some(PagedDevice::new(pages))).run(&steps);
    }

    #[test]
    fn the_planner_of_whole_sequences_keeps_every_invariant(budget in 1..120_usize, steps in steps()) {
        Simulation::new(Scheduler::whole_sequences(budget), None).run(&steps);
    }
}
