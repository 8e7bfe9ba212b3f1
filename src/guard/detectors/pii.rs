//! What the `pii` detector has besides its scanner: a token classifier for names, and the recognisers of one request.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::Deserialize;

use super::scanning::{Scanning, findings, outermost, run_scan};
use super::{Kind, text_of};
use crate::error::{Code, Error, Result, at_most};
use crate::guard::{Call, Definition, Guard, GuardInfo, Options, Query, Registry};
use crate::input::Content;
use crate::scan::keywords::{Pattern, Phrase};
use crate::scan::{Keywords, MAX_FINDINGS, Match, Pii, Scanner, pii};
use crate::text::{Cursor, fold, is_same_name, list, preview};
use crate::verdict::{Finding, Verdict};

/// The model that NeMo's GLiNER rail names.
pub const GLINER_MODEL: &str = "nvidia/gliner-pii";

/// Nationalities, and religious and political groups.
const NRP: &str = "NRP";
/// CoNLL's label for those, which also covers events and products. So it is read only where NRP is asked for.
const MISCELLANEOUS: &str = "misc";
/// The entities that only a model finds.
const NAMES: [&str; 4] = ["PERSON", "LOCATION", "ORGANIZATION", NRP];

/// What token classifiers and GLiNER's users call each entity, folded.
const LABELS: [(&str, &str); 19] = [
    ("PERSON", "per name fullname firstname givenname middlename lastname surname"),
    ("LOCATION", "loc gpe city state county country street streetaddress address buildingnum buildingnumber zipcode"),
    ("ORGANIZATION", "org organisation company companyname"),
    (NRP, "norp nationality"),
    (pii::CREDIT_CARD, "creditcardnumber creditdebitcard card"),
    (pii::CRYPTO, "bitcoinaddress ethereumaddress"),
    (pii::DATE_TIME, "date dob dateofbirth"),
    (pii::EMAIL_ADDRESS, "email"),
    (pii::IBAN_CODE, "iban"),
    (pii::IP_ADDRESS, "ip ipv4 ipv6"),
    (pii::MAC_ADDRESS, "mac"),
    (pii::PHONE_NUMBER, "phone telephone telephonenum faxnumber"),
    (pii::UK_NHS, "nhsnumber"),
    (pii::URL, "website"),
    (pii::US_BANK_NUMBER, "accountnumber accountnum bankroutingnumber"),
    (pii::US_DRIVER_LICENSE, "driverlicense driverslicense driverlicensenum"),
    (pii::US_ITIN, "itin"),
    (pii::US_PASSPORT, "passport passportnumber"),
    (pii::US_SSN, "ssn socialsecuritynumber socialnum"),
];

/// Presidio's name for a label such as `PER` or `email`.
pub fn entity_of(label: &str) -> Option<&'static str> {
    let label = fold(label);
    let means =
        |(entity, others): &(&str, &str)| fold(entity) == label || others.split(' ').any(|other| other == label);
    LABELS.into_iter().find(means).map(|(entity, _)| entity)
}

/// The definition of a `pii` detector.
pub struct Settings {
    scanning: Scanning,
    model: Option<String>,
}

impl Settings {
    pub fn new(id: &str, model: Option<String>, entities: Option<&[String]>, allow: &[String]) -> Result<Self> {
        let mut settings = Self { scanning: Scanning::new(id, Kind::Pii, Pii).allowing(allow), model };

        let known = settings.categories();
        let spell = |name: &String| match known.iter().find(|entity| is_same_name(entity, name)) {
            Some(entity) => Ok((*entity).to_owned()),
            None if NAMES.iter().any(|entity| is_same_name(entity, name)) => {
                Err(Error::invalid(format!("{name} is found only by a token classifier; name one in `model`")))
            }
            None => Err(Error::invalid(format!("there is no entity {name:?}; they are: {}", list(&known)))),
        };
        settings.scanning.entities = entities.map(|names| names.iter().map(spell).collect()).transpose()?;
        Ok(settings)
    }

    fn tagger(&self, guard: &Arc<dyn Guard>) -> Result<Tagger> {
        let wanted = self.scanning.entities.as_deref().unwrap_or_default();
        let entity_of = |label: &str| {
            let stands_for_nrp = fold(label) == MISCELLANEOUS && wanted.iter().any(|entity| entity == NRP);
            entity_of(label).or(stands_for_nrp.then_some(NRP))
        };

        let GuardInfo { id, descriptor, has_findings, .. } = guard.info();
        let labels = descriptor.categories.iter().map(|category| &category.name).filter(|_| *has_findings);
        let entity_by_label = labels.filter_map(|label| Some((label.clone(), entity_of(label)?))).collect();
        let tagger = Tagger { guard: guard.clone(), entity_by_label };

        let own = self.id();
        let is_missing = |name: &&String| NAMES.contains(&name.as_str()) && !tagger.entities().any(|own| own == *name);
        if tagger.entity_by_label.is_empty() {
            return Err(Error::invalid(format!(
                "the detector {own} needs a token classifier of names, and {id} is none"
            )));
        }
        if let Some(missing) = wanted.iter().find(is_missing) {
            return Err(Error::invalid(format!("the detector {own} is to find {missing}, and {id} has no such label")));
        }
        Ok(tagger)
    }
}

impl Definition for Settings {
    fn id(&self) -> &str {
        self.scanning.id()
    }

    fn table(&self) -> &'static str {
        self.scanning.table()
    }

    fn parts(&self) -> Vec<&str> {
        self.model.iter().map(String::as_str).collect()
    }

    fn categories(&self) -> Vec<&str> {
        let names = self.model.iter().flat_map(|_| NAMES);
        self.scanning.categories().into_iter().chain(names).collect()
    }

    fn has_findings(&self) -> bool {
        true
    }

    fn build(&self, registry: &Registry) -> Result<Arc<dyn Guard>> {
        let tagger = self.model.as_deref().map(|model| self.tagger(registry.guard(Some(model))?)).transpose()?;
        Ok(self.scanning.guard(tagger))
    }
}

/// A token classifier, with the entity that each of its labels stands for.
pub(super) struct Tagger {
    pub guard: Arc<dyn Guard>,
    entity_by_label: Vec<(String, &'static str)>,
}

/// What a token classifier found in one text. It is empty where none was asked.
#[derive(Default)]
pub(super) struct Tagged {
    pub matches: Vec<Match<'static>>,
    pub verdict: Option<Verdict>,
}

impl Tagger {
    pub fn entities(&self) -> impl Iterator<Item = &'static str> {
        self.entity_by_label.iter().map(|(_, entity)| *entity)
    }

    /// The text of a query, if the query asks for any of the classifier's entities.
    fn text_to_tag(&self, detector: &GuardInfo, query: &Query) -> Option<Arc<str>> {
        let policy = detector.policy(&query.options.policy).policy;
        let rules = detector.rules(&policy, &query.options, query.is_response()).ok()?;
        let is_wanted = rules.iter().any(|rule| self.entities().any(|entity| is_same_name(entity, &rule.name)));
        text_of(detector, query).ok().filter(|_| is_wanted).map(|(text, _)| text.clone())
    }

    pub async fn prepare<'a>(
        &'a self,
        detector: &GuardInfo,
        queries: &[Query],
        call: &'a Call,
    ) -> Result<BoxFuture<'a, Result<Vec<Result<Tagged>>>>> {
        let texts: Vec<Option<Arc<str>>> = queries.iter().map(|query| self.text_to_tag(detector, query)).collect();
        let own_query = |(query, text): (&Query, &Option<Arc<str>>)| {
            let content = Content::plain(text.clone()?, query.is_response());
            let options = Arc::new(Options { overflow: query.options.overflow, ..Options::default() });
            Some(Query { content, options, is_turn: query.is_turn })
        };
        let task = self.guard.prepare(queries.iter().zip(&texts).filter_map(own_query).collect(), call).await?;

        let read = async move {
            let mut results = task.await?.into_iter();
            let tagged = texts.iter().map(|text| match text {
                Some(text) => Ok(self.read(text, results.next().expect("each query has a result")?)),
                None => Ok(Tagged::default()),
            });
            Ok(tagged.collect())
        };
        Ok(read.boxed())
    }

    fn read(&self, text: &str, mut verdict: Verdict) -> Tagged {
        let mut cursor = Cursor::new(text);
        let as_match = |finding: Finding| {
            let (_, category) = self.entity_by_label.iter().find(|(label, _)| **label == *finding.category)?;
            Some(Match { category, bytes: cursor.bytes(finding.span.characters), score: finding.score })
        };

        let matches = verdict.findings.take().unwrap_or_default().into_iter().filter_map(as_match).collect();
        Tagged { matches, verdict: Some(verdict) }
    }
}

/// One of Presidio's ad hoc recognisers: an entity that a request defines for itself.
#[derive(Deserialize, utoipa::ToSchema)]
pub struct Recognizer {
    pub supported_entity: String,
    /// Case is ignored, as in Presidio.
    patterns: Option<Vec<ScoredPattern>>,
    deny_list: Option<Vec<String>>,
}

#[derive(Deserialize, utoipa::ToSchema)]
struct ScoredPattern {
    regex: String,
    score: f64,
}

/// A caller's patterns are compiled for each request, so they must be few and its lists short.
const MAX_PATTERNS: usize = 64;
const MAX_RECOGNIZER_BYTES: usize = 64 << 10;

impl Recognizer {
    fn patterns(&self) -> &[ScoredPattern] {
        self.patterns.as_deref().unwrap_or_default()
    }

    fn size(&self) -> usize {
        let patterns = self.patterns().iter().map(|pattern| &pattern.regex);
        self.deny_list.iter().flatten().chain(patterns).map(String::len).sum()
    }

    fn scan(&self, text: &str) -> anyhow::Result<Vec<Match<'_>>> {
        let category = &*self.supported_entity;
        let phrases = self.deny_list.iter().flatten().map(|word| Phrase::new(word, category));
        let denied = Keywords::new(phrases.collect::<anyhow::Result<_>>()?, Vec::new())?;

        let mut found: Vec<Match> =
            denied.scan(text).into_iter().map(|Match { bytes, score, .. }| Match { category, bytes, score }).collect();
        for ScoredPattern { regex, score } in self.patterns() {
            // Whatever a detector reports scores at least 0.5.
            let score = score.clamp(0.5, 1.0);
            found.extend(Pattern::new(&format!("(?ims){regex}"))?.find(text).map(|bytes| Match {
                category,
                bytes,
                score,
            }));
        }
        Ok(found)
    }
}

/// What a request's own recognisers find in its text. It fails if that is more than can be reported.
pub async fn recognize(recognizers: Vec<Recognizer>, text: Arc<str>) -> Result<Vec<Finding>> {
    let patterns: usize = recognizers.iter().map(|recognizer| recognizer.patterns().len().max(1)).sum();
    at_most(MAX_PATTERNS, patterns, "patterns in its recognizers")?;
    at_most(MAX_RECOGNIZER_BYTES, recognizers.iter().map(Recognizer::size).sum(), "bytes in its recognizers")?;

    let scan = move || {
        let mut matches = Vec::new();
        for recognizer in &recognizers {
            let entity = preview(&recognizer.supported_entity, 100);
            let unusable = |error| Error::invalid(format!("the recognizer of {entity}: {error}"));
            matches.extend(recognizer.scan(&text).map_err(unusable)?);
        }

        match findings(&"ad hoc".into(), &text, false, outermost(matches, true)) {
            (findings, false) => Ok(findings),
            (_, true) => Err(too_many_findings()),
        }
    };
    run_scan(usize::MAX, scan).await?
}

/// For a client that redacts by the findings, and would leave the rest in.
pub fn too_many_findings() -> Error {
    Code::RequestTooLarge.error(format!("the text has more than {MAX_FINDINGS} findings; send less at a time"))
}
