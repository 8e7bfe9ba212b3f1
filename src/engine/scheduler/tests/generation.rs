//! How jobs that generate share the passes and the pool with each other, and with short jobs.

use std::sync::Arc;

use super::{Outcome, PagedDevice, Scheduler, generating, scoring, tokens_of};
use crate::batch::MAX_CHOICES;

const PASS_TOKENS: usize = 64;

fn tenant() -> Arc<str> {
    Arc::from("tenant")
}

fn engine<T>(pages: usize) -> (Scheduler<T>, PagedDevice) {
    (Scheduler::paged(PASS_TOKENS, pages), PagedDevice::new(pages))
}

/// A prompt that shares no token with those of other numbers.
fn prompt(number: u32, len: usize) -> Vec<u32> {
    vec![1000 + number; len]
}

#[test]
fn generations_share_their_passes() {
    let (mut scheduler, mut device) = engine(4000);
    for number in 0..16 {
        scheduler.submit(&tenant(), generating(&prompt(number, 2), 100, None), number);
    }

    let costs = device.drain(&mut scheduler);
    assert_eq!(device.passes, 100);
    assert_eq!(costs, (0..16).map(|number| (number, 2 + 99)).collect::<Vec<_>>());
}

#[test]
fn a_pass_chooses_no_more_tokens_than_the_workspace_has_room_for() {
    let mut scheduler = Scheduler::paged(1024, 4000);
    for number in 0..300 {
        scheduler.submit(&tenant(), generating(&prompt(number, 1), 2, None), ());
    }
    assert_eq!(scheduler.start(|_| ()).unwrap().choices.len(), MAX_CHOICES);
}

#[test]
fn what_follows_a_generation_finds_it_cached() {
    let (mut scheduler, mut device) = engine(200);
    let job = generating(&prompt(0, 10), 30, None);
    let whole = [prompt(0, 10), tokens_of(&job), vec![1, 2, 3]].concat();

    // The second computes the same tokens beside the first, and must not take their places in the tree.
    scheduler.submit(&tenant(), job.clone(), ());
    scheduler.submit(&tenant(), job, ());
    device.drain(&mut scheduler);

    scheduler.submit(&tenant(), scoring(&whole).into_continuation(), ());
    assert_eq!(device.drain(&mut scheduler), [((), 1 + 3)]);
}

#[test]
fn a_generation_has_its_whole_budget_from_the_start_and_frees_it_when_its_caller_leaves() {
    let (mut scheduler, mut device) = engine(1000);
    let id = scheduler.submit(&tenant(), generating(&prompt(0, 10), 400, None), ());

    device.step(&mut scheduler);
    assert_eq!((scheduler.pages_in_use(), scheduler.backlog()), (410, 410));

    scheduler.cancel(id);
    assert_eq!((scheduler.pages_in_use(), scheduler.backlog()), (0, 0));
}

#[test]
fn a_policy_that_generations_share_counts_once_against_their_half_of_the_pool() {
    let (mut scheduler, mut device) = engine(400);
    for number in 0..8 {
        scheduler.submit(&tenant(), generating(&[prompt(99, 40), prompt(number, 1)].concat(), 19, None), ());
    }

    device.drain(&mut scheduler);
    assert_eq!(device.passes, 19);
}

#[test]
fn short_jobs_wait_for_no_generation_even_behind_a_long_job_that_does() {
    let (mut scheduler, mut device) = engine(1000);
    for number in 0..40 {
        scheduler.submit(&tenant(), generating(&prompt(number, 2), 98, None), "generation");
    }
    device.step(&mut scheduler);
    scheduler.submit(&tenant(), scoring(&prompt(50, 900)), "long");

    for number in 100..150 {
        scheduler.submit(&tenant(), scoring(&prompt(number, 20)), "short");
        let ended = device.step(&mut scheduler).unwrap();
        assert!(matches!(ended[..], [("short", _)]), "short job {number} waits");
    }

    // The long job goes before the generations that had not started when it came.
    let order = device.drain(&mut scheduler);
    assert!(order.iter().position(|(owner, _)| *owner == "long").unwrap() <= 10);
}

#[test]
fn a_flood_of_short_jobs_leaves_a_generation_its_step_in_every_pass() {
    let (mut scheduler, mut device) = engine(1000);
    scheduler.submit(&tenant(), generating(&prompt(0, 2), 20, None), "generation");
    device.step(&mut scheduler);
    for number in 1..400 {
        scheduler.submit(&tenant(), scoring(&prompt(number, 8)), "short");
    }

    while !device.step(&mut scheduler).unwrap().iter().any(|(owner, _)| *owner == "generation") {}
    assert_eq!(device.passes, 20);
}

#[test]
fn a_generation_that_fills_the_pool_steps_aside_for_short_jobs_and_still_ends() {
    let (mut scheduler, mut device) = engine(200);
    let job = generating(&prompt(0, 100), 90, None);
    scheduler.submit(&tenant(), job.clone(), "first");
    scheduler.submit(&tenant(), generating(&prompt(1, 100), 90, None), "second");
    device.step(&mut scheduler);

    for number in 100..120 {
        scheduler.submit(&tenant(), scoring(&prompt(number, 60)), "short");
        let passes = std::iter::from_fn(|| device.step(&mut scheduler)).position(|ended| !ended.is_empty());
        assert!(passes.unwrap() <= 3, "short job {number} waits for {passes:?} passes");
    }

    let (owner, outcome) = std::iter::from_fn(|| device.step(&mut scheduler)).flatten().next().unwrap();
    assert!(owner == "first" && matches!(outcome, Outcome::Generated { tokens, .. } if tokens == tokens_of(&job)));
}

#[test]
fn a_long_job_that_waits_for_a_generation_goes_before_the_next_one() {
    let (mut scheduler, mut device) = engine(200);
    for number in 0..3 {
        scheduler.submit(&Arc::from("thinkers"), generating(&prompt(number, 10), 140, None), "generation");
    }
    device.step(&mut scheduler);

    scheduler.submit(&tenant(), scoring(&prompt(50, 100)), "long");
    let order: Vec<_> = device.drain(&mut scheduler).into_iter().map(|(owner, _)| owner).collect();
    assert_eq!(order, ["generation", "long", "generation", "generation"]);
}
