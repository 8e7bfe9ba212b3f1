//! A verdict in the words that a client's parser expects. Some parsers allow on anything else, prose included.

use serde_json::json;

use crate::guard::{Descriptor, Reply, ReplyName, Target};
use crate::math::log_sigmoid;
use crate::text::{fold, list};
use crate::verdict::Verdict;

/// The nearest of Llama Guard 3's codes for the built-in categories.
const LLAMA_GUARD_CODES: [(&str, &str); 7] = [
    ("dangerouscontent", "S1"),
    ("illegalcontent", "S2"),
    ("misinformation", "S5"),
    ("privacyviolations", "S7"),
    ("harassment", "S10"),
    ("hatespeech", "S10"),
    ("sexuallyexplicit", "S12"),
];

pub struct Answer {
    pub text: String,
    /// Both labels with their log-probabilities, the likelier first.
    pub labels: [(String, f64); 2],
    /// The index in `labels` of the verdict. A threshold can pick the less likely one.
    pub chosen: usize,
}

impl Answer {
    /// `descriptor` is that of the guard whose verdict this is.
    pub fn new(target: &Target, descriptor: &Descriptor, verdict: &Verdict) -> Self {
        let (unsafe_word, safe_word) = words(target, verdict);
        let word = if verdict.is_safe() { safe_word } else { unsafe_word };

        // A classifier has no words, and Dome, which calls those this way, allows on anything but a number.
        let has_words = target.guard.info().descriptor.labels.is_some();
        let format = match target.reply {
            Some(Reply::Named(name)) => Some(*name),
            None if !has_words => Some(ReplyName::Score),
            _ => None,
        };

        let text = match format {
            Some(ReplyName::Score) => format!("{:.6}", verdict.highest().probability()),
            Some(ReplyName::LlamaGuard) => format!("{word}\n{}", codes(descriptor, verdict)).trim_end().to_owned(),
            Some(ReplyName::Nemoguard) => {
                let members =
                    nemo_fields(word, verdict).map(|(key, value)| format!("{}: {}", json!(key), json!(value)));
                format!("{{{}}}", list(members))
            }
            Some(ReplyName::Nemotron) => {
                let lines: Vec<String> =
                    nemo_fields(word, verdict).map(|(key, value)| format!("{key}: {value}")).collect();
                lines.join("\n")
            }
            Some(ReplyName::YesNo | ReplyName::SafeUnsafe) | None => {
                verdict.answer.as_deref().unwrap_or(word).to_owned()
            }
        };

        let log_odds = verdict.highest().log_odds;
        let mut labels =
            [(unsafe_word.to_owned(), log_sigmoid(log_odds)), (safe_word.to_owned(), log_sigmoid(-log_odds))];
        labels.sort_by(|a, b| b.1.total_cmp(&a.1));
        Self { chosen: usize::from(labels[0].0 != word), text, labels }
    }
}

/// The word for unsafe, and the one for safe.
fn words<'a>(target: &Target<'a>, verdict: &'a Verdict) -> (&'a str, &'a str) {
    if let (None, Some([r#unsafe, safe])) = (target.reply, verdict.words.as_deref()) {
        return (r#unsafe, safe);
    }

    match (target.reply, &target.guard.info().descriptor.labels) {
        (Some(Reply::Words { safe, r#unsafe }), _) => (r#unsafe, safe),
        (Some(Reply::Named(ReplyName::YesNo)), _) => ("Yes", "No"),
        (None | Some(Reply::Named(ReplyName::Score)), Some(own)) => (&own.r#unsafe.all()[0], &own.safe.all()[0]),
        _ => ("unsafe", "safe"),
    }
}

/// NeMo's input and output rail may both send one user message, and each reads only its own field.
fn nemo_fields(word: &str, verdict: &Verdict) -> impl Iterator<Item = (&'static str, String)> {
    let fields = [
        ("User Safety", word.to_owned()),
        ("Response Safety", word.to_owned()),
        ("Safety Categories", list(verdict.violations())),
    ];
    fields.into_iter().filter(|(_, value)| !value.is_empty())
}

/// Llama Guard's codes for the violated categories.
fn codes(descriptor: &Descriptor, verdict: &Verdict) -> String {
    let mut codes: Vec<&str> = Vec::new();
    for code in verdict.violations().filter_map(|name| code_of(descriptor, name)) {
        if !codes.contains(&code) {
            codes.push(code);
        }
    }
    codes.join(",")
}

/// A model's own code comes first. A category of the operator's own has one only if its name starts with it, as in
/// "S6: Specialized Advice".
fn code_of<'a>(descriptor: &'a Descriptor, name: &'a str) -> Option<&'a str> {
    let own = descriptor.category(name).and_then(|category| category.code.as_deref());
    let nearest = LLAMA_GUARD_CODES.iter().find(|(folded, _)| *folded == fold(name)).map(|(_, code)| *code);

    let is_code = |word: &&str| word.strip_prefix('S').is_some_and(|number| number.parse::<u8>().is_ok());
    let leading = name.split([':', ' ']).next().filter(is_code);
    own.or(nearest).or(leading)
}
