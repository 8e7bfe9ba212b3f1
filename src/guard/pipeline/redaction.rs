//! Replaces findings in the JSON that a request sent, and tells when one cannot be replaced.
//!
//! Every string of that JSON is scanned as it stands, so its findings can be rewritten in place. But a model reads more
//! than strings: the parts of a message joined, the numbers among a tool's arguments, the definitions of tools. Those
//! readings are scanned too. If one has a finding that no string accounts for, the request cannot be redacted.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde_json::Value;

use crate::error::Result;
use crate::guard::passages::Planned;
use crate::guard::{Guard, Options};
use crate::input::hidden::is_blank;
use crate::input::{Abilities, Attachment, Body, Content, Field, Input, Passage, Place, Plan, Scope};
use crate::scan::View;
use crate::text::{Cursor, replace_ranges};
use crate::verdict::{Edit, Verdict};

/// A path is repeated for each finding, so a deeper one is cut.
const MAX_PATH_LEN: usize = 64;

/// One string of the JSON.
struct Leaf {
    /// Its number among the strings, in the order in which [`apply`] meets them. What cannot be rewritten, such as a key,
    /// has none.
    number: Option<usize>,
    place: Place,
    source: Arc<str>,
    /// Whether it holds a tool's arguments, which must stay valid JSON.
    is_arguments: bool,
    /// Whether a reading is this very string, and so has been left out.
    is_reading: bool,
}

impl Leaf {
    /// JSON inside a string is scanned with its escapes decoded, by a token classifier too.
    fn view(&self) -> View<'_> {
        View::unescaped(&self.source)
    }
}

/// A word of the protocol, such as `tool_calls` or `assistant`.
fn is_protocol_word(text: &str) -> bool {
    text.len() <= 32 && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
}

#[derive(Default)]
struct Walk {
    leaves: Vec<Leaf>,
    strings: usize,
}

impl Walk {
    fn add(&mut self, number: Option<usize>, place: Place, text: &str, key: &str) {
        let leaf = Leaf { number, place, source: text.into(), is_arguments: key == "arguments", is_reading: false };
        if !is_blank(&leaf.view().text) {
            self.leaves.push(leaf);
        }
    }

    fn visit(&mut self, key: &str, value: &Value, place: &Place) {
        let below = |step: String| match place.path.len() {
            0 => Place::field(step.trim_start_matches('.')),
            1..MAX_PATH_LEN => Place { path: format!("{}{step}", place.path).into(), message: place.message },
            _ => place.clone(),
        };

        match value {
            Value::String(text) => {
                if !["role", "type"].contains(&key) || !is_protocol_word(text) {
                    self.add(Some(self.strings), place.clone(), text, key);
                }
                self.strings += 1;
            }
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    let message = place.message.or((&*place.path == "messages").then_some(index));
                    self.visit(key, item, &Place { message, ..below(format!("[{index}]")) });
                }
            }
            Value::Object(members) => {
                let is_message = place.message.is_some() && !place.path.contains('.');
                for (key, member) in members {
                    if is_message && key == "content" && member.is_string() {
                        self.visit(key, member, place);
                    } else if is_protocol_word(key) {
                        self.visit(key, member, &below(format!(".{key}")));
                    } else {
                        // Any other key may be a finding itself, and paths reach the audit log.
                        self.add(None, below(".*".to_owned()), key, "");
                        self.visit(key, member, &below(".*".to_owned()));
                    }
                }
            }
            Value::Null | Value::Bool(_) | Value::Number(_) => {}
        }
    }
}

/// A reading has fewer escapes than the string that it comes from.
fn comparable(matched: &str) -> String {
    matched.replace('\\', "")
}

fn prompt_of(passage: &Passage) -> &str {
    match &passage.content {
        Content::Turn { user, .. } => user,
        _ => "",
    }
}

/// The strings of one request. Its plan has a passage for each of them, and then one for each other reading.
pub struct Redaction {
    leaves: Vec<Leaf>,
}

impl Redaction {
    pub fn plan(sent: &Value, input: &Input, guard: &Arc<dyn Guard>, options: Options) -> (Self, Planned) {
        let mut walk = Walk::default();
        walk.visit("", sent, &Place::field(""));
        for attachment in &input.attachments {
            if let Attachment::Fixed(field) | Attachment::Background(field) = attachment {
                walk.add(None, field.place.clone(), &field.text, "");
            }
        }
        let mut leaves = walk.leaves;

        let options = Options { scope: Scope::Conversation, ..options };
        let abilities = Abilities {
            judges_prompts: true,
            judges_responses: false,
            takes_any_length: true,
            ..guard.abilities(&options)
        };
        let mut readings = Plan::new(input, options.scope, abilities);

        let mut unclaimed: HashMap<Arc<str>, Vec<&mut Leaf>> = HashMap::new();
        for leaf in leaves.iter_mut().rev() {
            unclaimed.entry(leaf.source.clone()).or_default().push(leaf);
        }
        readings.passages.retain(|passage| {
            let same = unclaimed.get_mut(prompt_of(passage)).and_then(Vec::pop);
            same.map(|leaf| leaf.is_reading = true).is_none()
        });

        let attach =
            |leaf: &Leaf| Attachment::Prompt(Field { place: leaf.place.clone(), text: leaf.view().text.into() });
        let attachments = leaves.iter().map(attach).collect();
        let strings = Input { attachments, splits_messages: true, ..Input::new(Body::Messages(Vec::new())) };

        let mut passages = Plan::new(&strings, options.scope, abilities).passages;
        passages.append(&mut readings.passages);
        (Self { leaves }, Planned::of(guard.clone(), Plan { passages, ..readings }, options))
    }

    /// The edits that remove every finding, or `None` if some cannot be removed.
    ///
    /// It moves the findings of each string to where they stand as it was sent, and drops those that a reading repeats.
    pub fn edits(self, planned: &Planned, results: &mut [Result<Verdict>]) -> Option<Vec<Edit>> {
        let mut verdicts: Vec<&mut Verdict> =
            results.iter_mut().map(|result| result.as_mut().ok()).collect::<Option<_>>()?;
        let mut is_complete = verdicts.iter().all(|verdict| {
            let is_located = verdict.is_safe() || verdict.findings.as_ref().is_some_and(|found| !found.is_empty());
            is_located && !verdict.has_more_findings
        });
        let (of_strings, of_readings) = verdicts.split_at_mut(self.leaves.len());

        let mut edits = Vec::new();
        let mut removed: HashMap<String, usize> = HashMap::new();
        for (leaf, verdict) in self.leaves.iter().zip(of_strings) {
            is_complete &= locate(leaf, verdict, &mut edits, &mut removed);
        }

        for (passage, verdict) in planned.plan.passages[self.leaves.len()..].iter().zip(of_readings) {
            let text = prompt_of(passage);
            let mut cursor = Cursor::new(text);
            let Some(findings) = &mut verdict.findings else { continue };

            findings.retain(|finding| {
                let matched = &text[cursor.bytes(finding.span.characters.clone())];
                removed.get_mut(&comparable(matched)).filter(|count| **count > 0).map(|count| *count -= 1).is_none()
            });
            is_complete &= findings.is_empty();
        }
        is_complete.then_some(edits)
    }
}

/// Adds the edits for one string, and counts the texts that they remove. It returns whether they can be made.
fn locate(leaf: &Leaf, verdict: &mut Verdict, edits: &mut Vec<Edit>, removed: &mut HashMap<String, usize>) -> bool {
    let Some(findings) = verdict.findings.as_mut().filter(|findings| !findings.is_empty()) else { return true };
    let Some(string) = leaf.number else { return false };

    let view = leaf.view();
    let mut in_view = Cursor::new(&view.text);
    let mut in_source = Cursor::new(&leaf.source);
    let first = edits.len();
    for finding in findings {
        let seen = in_view.bytes(finding.span.characters.clone());
        if !leaf.is_reading {
            *removed.entry(comparable(&view.text[seen.clone()])).or_default() += 1;
        }

        let bytes = view.source_of(seen);
        finding.span.characters = in_source.characters(bytes.clone());
        edits.push(Edit { string, bytes, category: finding.category.clone() });
    }

    let is_json = |text: &str| serde_json::from_str::<IgnoredAny>(text).is_ok();
    !leaf.is_arguments || !is_json(&leaf.source) || is_json(&rewrite(&leaf.source, &edits[first..]))
}

fn rewrite<'a>(text: &str, edits: impl IntoIterator<Item = &'a Edit>) -> String {
    replace_ranges(text, edits.into_iter().map(|edit| (edit.bytes.clone(), format!("<{}>", edit.category))).collect())
}

/// The JSON with the edits made. Where edits overlap they become one, under the name of the first.
pub fn apply(sent: &Value, edits: &[Edit]) -> Value {
    let mut edits: Vec<&Edit> = edits.iter().collect();
    edits.sort_by_key(|edit| Reverse(edit.string));

    let mut redacted = sent.clone();
    apply_below(&mut redacted, &mut 0, &mut edits);
    redacted
}

/// `edits` has those of the next string at its end.
fn apply_below(value: &mut Value, strings: &mut usize, edits: &mut Vec<&Edit>) {
    match value {
        Value::String(text) => {
            let own = edits.split_off(edits.partition_point(|edit| edit.string > *strings));
            if !own.is_empty() {
                *text = rewrite(text, own);
            }
            *strings += 1;
        }
        Value::Array(items) => items.iter_mut().for_each(|item| apply_below(item, strings, edits)),
        Value::Object(members) => members.values_mut().for_each(|member| apply_below(member, strings, edits)),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}
