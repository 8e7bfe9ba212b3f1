//! The cache alone: what it keeps, and what it evicts.

use proptest::collection::vec;
use proptest::prelude::*;

use crate::batch::common_prefix_len;
use crate::engine::scheduler::cache::{Cache, Lease};

const TREE: u32 = 0;
const MAX_PROMPT: usize = 12;

/// Leases all pages of a prompt. Returns the lease, and how many of the pages are new.
fn hold(cache: &mut Cache, tree: u32, prompt: &[u32]) -> (Lease, usize) {
    let mut lease = cache.lease(tree, prompt, prompt.len()).expect("there is room");
    let new_pages = cache.extend(&mut lease, prompt, usize::MAX);
    (lease, new_pages)
}

/// Runs a prompt to its end, and returns the number of tokens that were computed.
fn run(cache: &mut Cache, tree: u32, prompt: &[u32]) -> usize {
    let (lease, new_pages) = hold(cache, tree, prompt);
    cache.release(lease);
    cache.audit();
    new_pages
}

/// There are only three tokens, so prompts often start alike.
fn prompts() -> impl Strategy<Value = Vec<u32>> {
    vec(0..3_u32, 1..=MAX_PROMPT)
}

#[test]
fn eviction_shortens_the_oldest_prefix_from_its_end() {
    let mut cache = Cache::new(10);
    run(&mut cache, TREE, &[1; 5]);
    run(&mut cache, TREE, &[2; 5]);
    assert_eq!(cache.cached_len(TREE, &[1; 5]), 4);

    // Two pages are free, so five new ones evict three.
    run(&mut cache, TREE, &[3; 5]);
    assert_eq!(cache.cached_len(TREE, &[1; 5]), 1);
    assert_eq!(cache.cached_len(TREE, &[2; 5]), 4);
}

proptest! {
    #[test]
    fn with_room_for_all_a_prompt_reuses_the_longest_prefix_of_its_own_tree(runs in vec((0..2_u32, prompts()), 1..20)) {
        let mut cache = Cache::new(runs.len() * MAX_PROMPT);

        for (index, (tree, prompt)) in runs.iter().enumerate() {
            let stem = &prompt[..prompt.len() - 1];
            let earlier = runs[..index].iter().filter(|(other_tree, _)| other_tree == tree);
            let shared = earlier.map(|(_, other)| common_prefix_len(stem, &other[..other.len() - 1])).max();

            prop_assert_eq!(run(&mut cache, *tree, prompt), prompt.len() - shared.unwrap_or(0));
        }
    }

    #[test]
    fn a_full_pool_evicts_every_idle_page_and_no_leased_one(held in prompts(), others in vec(prompts(), 1..20)) {
        let mut cache = Cache::new(2 * MAX_PROMPT);
        let (lease, _) = hold(&mut cache, TREE, &held);
        for prompt in &others {
            run(&mut cache, TREE, prompt);
        }

        // This prompt takes every page that is not leased, and one more token is too many.
        let filler = vec![7; 2 * MAX_PROMPT - held.len()];
        prop_assert!(cache.lease(TREE, &vec![7; filler.len() + 1], filler.len() + 1).is_none());
        prop_assert_eq!(run(&mut cache, TREE, &filler), filler.len());

        let held_stem = &held[..held.len() - 1];
        prop_assert_eq!(cache.cached_len(TREE, &held), held_stem.len());
        for prompt in &others {
            let kept = common_prefix_len(&prompt[..prompt.len() - 1], held_stem);
            prop_assert_eq!(cache.cached_len(TREE, prompt), kept);
        }

        cache.release(lease);
        prop_assert_eq!(cache.in_use(), 0);
    }
}
