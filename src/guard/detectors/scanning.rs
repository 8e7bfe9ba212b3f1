//! The guard around a scanner. It applies the policy and the list of what is allowed, and turns matches into findings.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{OnceCell, Semaphore};

use super::pii::{Tagged, Tagger};
use super::{Kind, text_of, with_model_of};
use crate::error::Result;
use crate::guard::descriptor::BuiltInCategory;
use crate::guard::hosted::{on_one_of, threads};
use crate::guard::rules::Rule;
use crate::guard::{Call, Definition, Guard, GuardInfo, Query, Registry, Task};
use crate::math::logit;
use crate::scan::{MAX_FINDINGS, Match, Scanner, View, pii};
use crate::text::Cursor;
use crate::verdict::{Finding, Span, Verdict};

/// Handing work to another thread takes longer than scanning so many bytes.
const MAX_INLINE_BYTES: usize = 2048;
/// What a text costs besides its bytes, in bytes.
const BYTES_PER_TEXT: usize = 64;

/// Bounds the threads that scan. They are not the tokenisers', so a long scan keeps no text from its model.
static SCANNERS: LazyLock<Semaphore> = LazyLock::new(threads);

/// Runs a scan of so many bytes, on a thread of its own unless it is short.
pub(super) async fn run_scan<T: Send + 'static>(bytes: usize, scan: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    if bytes <= MAX_INLINE_BYTES { Ok(scan()) } else { on_one_of(&SCANNERS, || Ok(scan())).await }
}

/// The definition of a detector that scans.
#[derive(Clone)]
pub struct Scanning {
    id: String,
    kind: Kind,
    scanner: Arc<dyn Scanner>,
    /// The texts that are never reported, in the form in which they are compared.
    allowed: Arc<HashSet<String>>,
    /// The categories to look for, if not the usual ones.
    pub(super) entities: Option<Vec<String>>,
}

/// Case does not matter, and neither does the punctuation of a number.
fn comparable(text: &str) -> String {
    let is_number = text.chars().all(|character| character.is_ascii_digit() || " ()+-".contains(character));
    text.trim()
        .chars()
        .filter(|character| !is_number || character.is_ascii_digit())
        .flat_map(char::to_lowercase)
        .collect()
}

impl Scanning {
    pub fn new(id: &str, kind: Kind, scanner: impl Scanner) -> Self {
        Self { id: id.to_owned(), kind, scanner: Arc::new(scanner), allowed: Arc::default(), entities: None }
    }

    pub fn allowing(self, texts: &[String]) -> Self {
        Self { allowed: Arc::new(texts.iter().map(|text| comparable(text)).collect()), ..self }
    }

    pub(super) fn guard(&self, tagger: Option<Tagger>) -> Arc<dyn Guard> {
        let mut names = self.scanner.categories();
        for name in tagger.iter().flat_map(Tagger::entities) {
            if !names.contains(&name) {
                names.push(name);
            }
        }

        // A UUID is most often the id of a request, and not of a person.
        let is_wanted = |name: &str| match &self.entities {
            Some(entities) => entities.iter().any(|entity| entity == name),
            None => name != pii::UUID,
        };
        let category = |name: &str| BuiltInCategory { enabled: Some(is_wanted(name)), ..BuiltInCategory::named(name) };

        let mut info = super::info(&self.id, self.kind, names.into_iter().map(category).collect(), None);
        info.has_findings = true;
        if let Some(tagger) = &tagger {
            info = with_model_of(tagger.guard.info(), info);
        }
        Arc::new(Detector { scan: Arc::new(Scan { info, settings: self.clone() }), tagger, warmed: OnceCell::new() })
    }
}

impl Definition for Scanning {
    fn id(&self) -> &str {
        &self.id
    }

    fn table(&self) -> &'static str {
        "detectors"
    }

    fn categories(&self) -> Vec<&str> {
        self.scanner.categories()
    }

    fn has_findings(&self) -> bool {
        true
    }

    fn build(&self, _registry: &Registry) -> Result<Arc<dyn Guard>> {
        Ok(self.guard(None))
    }
}

struct Detector {
    scan: Arc<Scan>,
    tagger: Option<Tagger>,
    warmed: OnceCell<()>,
}

/// What the thread that scans needs.
struct Scan {
    info: GuardInfo,
    settings: Scanning,
}

impl Guard for Detector {
    fn info(&self) -> &GuardInfo {
        &self.scan.info
    }

    fn prepare<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        async move {
            let tagging = match &self.tagger {
                Some(tagger) => tagger.prepare(self.info(), &queries, call).await?,
                None => std::future::ready(Ok(queries.iter().map(|_| Ok(Tagged::default())).collect())).boxed(),
            };
            Ok(async move { self.run(queries, tagging.await?, call).await }.boxed())
        }
        .boxed()
    }

    /// The first scan compiles the scanner's patterns and loads its tables, which no HTTP thread should wait for.
    fn warm_up(&self) -> BoxFuture<'_, Result<()>> {
        const SAMPLE: &str = "Café, passport: +1 202 555 0100 %41";

        let first_scan = || {
            let scanner = self.scan.settings.scanner.clone();
            run_scan(usize::MAX, move || drop(scanner.scan(SAMPLE)))
        };
        async move { self.warmed.get_or_try_init(first_scan).await.copied() }.boxed()
    }

    fn publish(&self) {
        self.info().publish();
    }

    fn is_alive(&self) -> bool {
        self.tagger.as_ref().is_none_or(|tagger| tagger.guard.is_alive())
    }
}

impl Detector {
    async fn run(&self, queries: Vec<Query>, tagged: Vec<Result<Tagged>>, call: &Call) -> Result<Vec<Result<Verdict>>> {
        self.warm_up().await?;

        let size = |query: &Query| text_of(self.info(), query).map_or(0, |(text, _)| text.len()) + BYTES_PER_TEXT;
        let bytes = queries.iter().map(size).sum();

        let scan = self.scan.clone();
        let judge_all = move || queries.iter().zip(tagged).map(|(query, tagged)| scan.judge(query, tagged?)).collect();
        let mut results: Vec<Result<Verdict>> = run_scan(bytes, judge_all).await?;

        for verdict in results.iter_mut().flatten() {
            verdict.elapsed = call.started.elapsed();
        }
        Ok(results)
    }
}

impl Scan {
    fn judge(&self, query: &Query, tagged: Tagged) -> Result<Verdict> {
        let info = &self.info;
        let (text, unread) = text_of(info, query)?;
        let chosen = info.policy(&query.options.policy);
        let rules = info.rules(&chosen.policy, &query.options, query.is_response())?;

        let mut matches = self.matches(text);
        matches.extend(tagged.matches);
        let matches = self.without_allowed(text, matches);

        let (highest, violations) = self.apply(&rules, matches);
        let violations = outermost(violations, query.options.wants.inner_findings);
        let (findings, has_more_findings) = findings(&info.id, text, query.is_response(), violations);
        let scores = rules.into_iter().zip(highest).map(|(rule, score)| rule.score(&[logit(score)], None)).collect();

        let mut verdict = Verdict::new(info.id.clone(), chosen.id);
        verdict.unread = unread;
        if let Some(tagging) = tagged.verdict {
            verdict.prompt_tokens = tagging.prompt_tokens;
            verdict.computed_tokens = tagging.computed_tokens;
            verdict.unread.unknown = tagging.unread.unknown;
        }
        Ok(Verdict { scores, findings: Some(findings), has_more_findings, ..verdict })
    }

    /// JSON is scanned as what its escapes spell. To `encodings`, the escapes themselves matter too.
    fn matches(&self, text: &str) -> Vec<Match<'_>> {
        let scanner = &self.settings.scanner;
        let view = View::unescaped(text);

        let mut matches = scanner.scan(&view.text);
        for one in &mut matches {
            one.bytes = view.source_of(one.bytes.clone());
        }
        if view.is_changed() && self.settings.kind == Kind::Encodings {
            matches.extend(scanner.scan(text));
        }
        matches
    }

    /// What lies inside an allowed match is allowed with it.
    fn without_allowed<'a>(&self, text: &str, mut matches: Vec<Match<'a>>) -> Vec<Match<'a>> {
        let allowed = &self.settings.allowed;
        if allowed.is_empty() {
            return matches;
        }

        let mut allowed_until = 0;
        matches.sort_by_key(|one| (one.bytes.start, Reverse(one.bytes.end)));
        matches.retain(|one| {
            if allowed.contains(&comparable(&text[one.bytes.clone()])) {
                allowed_until = allowed_until.max(one.bytes.end);
            }
            one.bytes.end > allowed_until
        });
        matches
    }

    /// Each rule's highest score, and the matches that are violations, under the names of their rules.
    fn apply<'a>(&self, rules: &'a [Rule], matches: Vec<Match>) -> (Vec<f64>, Vec<Match<'a>>) {
        let mut highest = vec![0.0; rules.len()];
        let mut rule_by_category: HashMap<&str, Option<usize>> = HashMap::new();

        let mut violations = Vec::new();
        for Match { category, bytes, score } in matches {
            let find_rule = || rules.iter().position(|rule| crate::text::is_same_name(&rule.name, category));
            let Some(index) = *rule_by_category.entry(category).or_insert_with(find_rule) else { continue };

            highest[index] = score.max(highest[index]);
            if crate::verdict::is_violation(logit(score), rules[index].threshold) {
                violations.push(Match { category: &rules[index].name, bytes, score });
            }
        }
        (highest, violations)
    }
}

/// The matches in order of position, less those inside another. With `keeps_inner`, a shorter one stays if it is of
/// another category.
pub(super) fn outermost(mut matches: Vec<Match>, keeps_inner: bool) -> Vec<Match> {
    let position = |one: &Match| (one.bytes.start, Reverse(one.bytes.end));
    matches.sort_by(|a, b| position(a).cmp(&position(b)).then(b.score.total_cmp(&a.score)));
    matches.dedup_by(|later, kept| {
        let is_distinct = later.category != kept.category && later.bytes != kept.bytes;
        later.bytes.end <= kept.bytes.end && !(keeps_inner && is_distinct)
    });
    matches
}

/// The first matches as findings, and whether there are more.
pub(super) fn findings(
    guard: &Arc<str>,
    text: &str,
    in_response: bool,
    mut matches: Vec<Match>,
) -> (Vec<Finding>, bool) {
    let has_more = matches.len() > MAX_FINDINGS;
    matches.truncate(MAX_FINDINGS);

    let mut cursor = Cursor::new(text);
    let finding = |Match { category, bytes, score }| Finding {
        guard: guard.clone(),
        category: Arc::from(category),
        score,
        span: Span { in_response, characters: cursor.characters(bytes) },
        place: None,
    };
    (matches.into_iter().map(finding).collect(), has_more)
}
