//! One verdict for the passages of a request, in which each category has its worst result.

use super::{Listed, Score, Thought, Verdict};
use crate::input::Place;

/// A verdict, and where its passage stood.
type Placed<'a> = (Option<&'a Place>, &'a Verdict);

impl Verdict {
    /// There must be a passage.
    pub(crate) fn merge(passages: &[Placed]) -> Self {
        let severity = |(_, verdict): &Placed| (!verdict.is_safe(), verdict.highest().log_odds);
        let mut worst_first = passages.to_vec();
        worst_first.sort_by(|a, b| severity(b).partial_cmp(&severity(a)).expect("scores are numbers"));
        let worst = worst_first[0].1;

        // A guard that holds others may give results of different shapes, of which a reply can show only one.
        worst_first.retain(|(_, verdict)| verdict.listed.is_empty() == worst.listed.is_empty());
        let mut scores = worst_scores(&worst_first);
        let mut listed = worst_listed(&worst_first);

        // A prompt may have categories that an answer lacks, so the longest list gives the order.
        let verdicts = worst_first.iter().map(|(_, verdict)| *verdict);
        let fullest = verdicts.max_by_key(|verdict| verdict.categories().count()).unwrap_or(worst);
        let order = |name: &str| fullest.categories().position(|(own, _)| own == name).unwrap_or(usize::MAX);
        scores.sort_by_key(|score| order(&score.name));
        listed.sort_by_key(|category| order(&category.name));

        let all = || passages.iter().map(|(_, verdict)| *verdict);
        let thought = all().filter_map(Self::reasoning_tokens).reduce(|sum, tokens| sum + tokens);
        let thought = thought.map(|tokens| Thought { text: worst.reasoning().map(str::to_owned), tokens });
        Self {
            scores,
            listed,
            thought,
            second_error: all().find_map(|verdict| verdict.second_error.clone()),
            has_more_findings: all().any(|verdict| verdict.has_more_findings),
            is_screened: all().any(|verdict| verdict.is_screened),
            prompt_tokens: all().map(|verdict| verdict.prompt_tokens).sum(),
            computed_tokens: all().map(|verdict| verdict.computed_tokens).sum(),
            elapsed: all().map(|verdict| verdict.elapsed).max().unwrap_or_default(),
            ..worst.clone()
        }
    }
}

fn worst_scores(worst_first: &[Placed]) -> Vec<Score> {
    let severity = |score: &Score| (score.is_violation(), score.log_odds);

    let mut kept: Vec<Score> = Vec::new();
    for (place, verdict) in worst_first {
        for score in &verdict.scores {
            let placed = || Score { place: place.cloned(), ..score.clone() };
            match kept.iter_mut().find(|earlier| earlier.name == score.name) {
                Some(earlier) if severity(score) > severity(earlier) => *earlier = placed(),
                Some(_) => {}
                None => kept.push(placed()),
            }
        }
    }
    kept
}

fn worst_listed(worst_first: &[Placed]) -> Vec<Listed> {
    let mut kept: Vec<Listed> = Vec::new();
    for (place, verdict) in worst_first {
        for category in &verdict.listed {
            let placed = || Listed { place: place.cloned(), ..category.clone() };
            match kept.iter_mut().find(|earlier| earlier.name == category.name) {
                Some(earlier) if category.violated && !earlier.violated => *earlier = placed(),
                Some(_) => {}
                None => kept.push(placed()),
            }
        }
    }
    kept
}
