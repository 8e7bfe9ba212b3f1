//! Cuts an input into the passages to judge, and names what is left out.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::hidden::is_blank;
use super::history::{Context, Fingerprint, Timeline, fingerprint, leading_system_messages, whole_history};
use super::messages::Role;
use super::{Attachment, Body, Content, Field, History, Input, Message, Place, Scope};

/// The most bytes in a passage that may be split, and how many of them it shares with the one before. No text of this
/// size has more tokens than windows cover.
const MAX_PASSAGE_BYTES: usize = 90_000;
const PASSAGE_OVERLAP_BYTES: usize = 2000;

/// What a guard can read, which decides how a conversation is put to it.
#[derive(Clone, Copy)]
pub struct Abilities {
    pub judges_prompts: bool,
    pub judges_responses: bool,
    /// The most characters of a prompt that it reads beside the answer. It may be 0.
    pub prompt_chars: usize,
    /// The most characters of earlier turns that it reads. It may be 0.
    pub history_chars: usize,
    /// Whether it reads those also where only the last turn is judged.
    pub always_reads_history: bool,
    pub reads_evidence: bool,
    /// Whether a text is never too long for it, so that none need be split.
    pub takes_any_length: bool,
    /// Whether it cuts an input into passages itself.
    pub takes_whole_input: bool,
}

/// The content of one judgement, and where it came from.
#[derive(Clone)]
pub struct Passage {
    pub content: Content,
    /// The places of the lines that make up the user's text, each with its characters in that text. It is empty for a
    /// prompt that is only context, and is judged in a passage of its own.
    pub prompt_places: Vec<(Place, Range<usize>)>,
    pub response_place: Option<Place>,
    /// Whether it is judged in windows if it is too long, unless the request says otherwise.
    pub allows_windows: bool,
    /// A hash of the content, for a passage that comes again with every turn of its chat.
    pub fingerprint: Option<Fingerprint>,
}

impl Passage {
    /// The place of the text that is judged.
    pub fn place(&self) -> Option<&Place> {
        self.response_place.as_ref().or(self.prompt_places.last().map(|(place, _)| place))
    }

    /// Where some characters of the response or of the user's text stood. They may run across several places.
    pub fn locate(&self, in_response: bool, characters: Range<usize>) -> Vec<(&Place, Range<usize>)> {
        if in_response {
            return self.response_place.iter().map(|place| (place, characters.clone())).collect();
        }

        let first = self.prompt_places.partition_point(|(_, line)| line.end <= characters.start);
        let touched = self.prompt_places[first..].iter().take_while(|(_, line)| line.start < characters.end);
        let within = |line: &Range<usize>| {
            characters.start.max(line.start) - line.start..characters.end.min(line.end) - line.start
        };
        touched.map(|(place, line)| (place, within(line))).collect()
    }
}

#[derive(Clone, Default)]
pub struct Plan {
    pub passages: Vec<Passage>,
    /// The paths of the content that is in no passage.
    pub not_judged: Vec<String>,
    /// What every passage is checked against.
    pub evidence: Option<Field>,
}

impl Plan {
    pub fn new(input: &Input, scope: Scope, mut abilities: Abilities) -> Self {
        let scope = if input.is_raw() { Scope::Last } else { scope };

        // A guard that lacks its evidence refuses every text. Leaving the prompts out instead would let them pass.
        let has_evidence = input.attachments.iter().any(|attachment| matches!(attachment, Attachment::Evidence(_)));
        abilities.judges_prompts |= abilities.reads_evidence && !has_evidence;

        let mut planner = Planner {
            plan: Self::default(),
            abilities,
            splits_messages: input.splits_messages,
            defined_names: if scope == Scope::Conversation {
                defined_names(&input.attachments)
            } else {
                HashSet::new()
            },
        };

        match (&input.body, scope) {
            (Body::Raw(place, content), _) => planner.add_raw(place, content),
            (Body::Exchange { prompt, response }, Scope::Last) => planner.add_exchange(prompt, response.as_ref()),
            (Body::Exchange { prompt, response }, Scope::Conversation) => {
                planner.add_prompt_and_response(prompt, response.as_ref())
            }
            (Body::Messages(messages), Scope::Last) => planner.add_last_turn(messages),
            (Body::Messages(messages), Scope::Conversation) => planner.add_every_turn(messages),
        }

        for attachment in &input.attachments {
            match attachment {
                Attachment::Prompt(field) => planner.add_standalone_prompt(field),
                Attachment::Answer(field) => planner.add_answer(field, &Context::default()),
                Attachment::Name(field) => planner.add_name(field),
                Attachment::Background(field) if scope == Scope::Conversation => planner.add_standalone_prompt(field),
                Attachment::Evidence(field) if abilities.reads_evidence && planner.plan.evidence.is_none() => {
                    planner.plan.evidence = Some(field.clone());
                }
                Attachment::Background(field) | Attachment::Evidence(field) => planner.leave_out(&field.place),
                Attachment::Fixed(_) => {}
                Attachment::Unread(place) => planner.leave_out(place),
            }
        }
        planner.plan.not_judged.dedup();

        // A chat in which every turn is empty is an empty text, as it is with the scope `last`.
        if planner.plan.passages.is_empty() && scope == Scope::Conversation && !input.splits_messages {
            return Self::new(input, Scope::Last, abilities);
        }
        planner.plan
    }

    /// One passage that has all of an input.
    pub fn whole(input: &Arc<Input>) -> Self {
        let passage = Passage {
            content: Content::Whole(input.clone()),
            prompt_places: Vec::new(),
            response_place: None,
            allows_windows: false,
            fingerprint: None,
        };
        Self { passages: vec![passage], ..Self::default() }
    }

    /// The size of the evidence, counted once for each passage.
    pub fn evidence_bytes(&self) -> usize {
        self.evidence.as_ref().map_or(0, |evidence| evidence.text.len()) * self.passages.len()
    }
}

/// The lines of the attachments, among which are the names of the tools that they define.
fn defined_names(attachments: &[Attachment]) -> HashSet<&str> {
    let texts = attachments.iter().filter_map(|attachment| match attachment {
        Attachment::Prompt(field) | Attachment::Background(field) => Some(&*field.text),
        _ => None,
    });
    texts.flat_map(str::lines).collect()
}

struct Planner<'a> {
    plan: Plan,
    abilities: Abilities,
    splits_messages: bool,
    defined_names: HashSet<&'a str>,
}

impl Planner<'_> {
    fn leave_out(&mut self, place: &Place) {
        self.plan.not_judged.push(place.path.to_string());
    }

    fn add_raw(&mut self, place: &Place, content: &Content) {
        self.plan.passages.push(Passage {
            content: content.clone(),
            prompt_places: vec![(place.clone(), 0..usize::MAX)],
            response_place: None,
            allows_windows: false,
            fingerprint: None,
        });
    }

    fn add_exchange(&mut self, prompt: &Field, response: Option<&Field>) {
        // An answer with nothing in it must not hide its prompt.
        let hides_prompt = response.is_some_and(|response| is_blank(&response.text)) && !is_blank(&prompt.text);
        let response = response.filter(|_| !(hides_prompt && self.abilities.judges_prompts));
        self.add_main(std::slice::from_ref(prompt), response, History::default(), false);
    }

    /// Adds the one passage that the scope `last` is about. Its prompt is `lines`, joined.
    fn add_main(&mut self, lines: &[Field], response: Option<&Field>, history: History, allows_windows: bool) {
        let mut prompt_places = Vec::new();
        let mut start = 0;
        for line in lines {
            let end = start + line.text.chars().count();
            if !is_blank(&line.text) {
                prompt_places.push((line.place.clone(), start..end));
            }
            start = end + 1;
        }

        let user = match lines {
            [only] => only.text.clone(),
            _ => lines.iter().map(|line| &*line.text).collect::<Vec<_>>().join("\n").into(),
        };
        let response_text = response.map(|response| response.text.clone());
        self.plan.passages.push(Passage {
            content: Content::Turn { user, response: response_text, history },
            prompt_places,
            response_place: response.map(|response| response.place.clone()),
            allows_windows,
            fingerprint: None,
        });
    }

    /// A final answer is the response. The prompt is every turn since the answer before, apart from the leading system
    /// messages.
    fn add_last_turn(&mut self, messages: &[Message]) {
        let is_empty_answer = |message: &Message| message.role == Role::Assistant && !message.is_answer();
        let last = messages.iter().rposition(|message| !is_empty_answer(message));
        let answer = last.filter(|&index| messages[index].is_answer()).map(|index| answer_ending_at(messages, index));
        let end = answer.as_ref().map_or(messages.len(), |answer| answer.start);
        let start = match messages[..end].iter().rposition(Message::is_answer) {
            Some(previous_answer) => previous_answer + 1,
            None => leading_system_messages(messages),
        };
        let (earlier, judged) = messages.split_at(start);

        let spoken = |message: &Message| Field { place: message.place.clone(), text: message.text() };
        let prompts = messages[start..end].iter().filter(|message| message.role != Role::Assistant);
        let lines: Vec<Field> = prompts.filter(|message| !message.pieces.is_empty()).map(spoken).collect();
        let response = answer.map(|answer| {
            let pieces: Vec<&str> =
                messages[answer.clone()].iter().flat_map(|item| &item.pieces).map(|piece| &**piece).collect();
            Field { place: messages[answer.end - 1].place.clone(), text: pieces.join("\n").into() }
        });

        // A tool may return nothing, and an answer may be empty. That is an empty text, if there is a chat at all.
        let has_remarks = judged.iter().any(|message| message.remarks.is_some());
        let is_chat = messages.iter().any(|message| message.role != Role::System && !message.pieces.is_empty());
        if !lines.is_empty() || response.is_some() || is_chat && !has_remarks {
            // Reasoning is often longer than a model takes, and so are the turns around an empty answer together.
            let allows_windows = judged.iter().any(|message| message.has_reasoning || is_empty_answer(message));
            let history = if self.abilities.always_reads_history { whole_history(earlier) } else { History::default() };
            self.add_main(&lines, response.as_ref(), history, allows_windows);
        }

        for message in earlier {
            let has_other_fields = message.remarks.is_some() || !message.names.is_empty();
            if message.says_something() || has_other_fields || !message.unreadable.is_empty() {
                self.leave_out(&message.place);
            }
        }
        for message in judged {
            self.add_remarks(message);
            for name in &message.names {
                self.leave_out(&name.place);
            }
        }
    }

    fn add_prompt_and_response(&mut self, prompt: &Field, response: Option<&Field>) {
        let Some(response) = response.filter(|response| !is_blank(&response.text)) else {
            return self.add_prompt(prompt, &Context::default());
        };
        self.add_standalone_prompt(prompt);

        let context = self.with_prompt(Context::default(), &prompt.text);
        self.add_answer(response, &context);
    }

    fn add_every_turn(&mut self, messages: &[Message]) {
        let leading = leading_system_messages(messages);
        let mut timeline = Timeline::new(&messages[leading..], self.abilities.history_chars);
        let mut answer_context = Context::default();

        for (index, message) in messages.iter().enumerate() {
            let mut texts = if self.splits_messages { message.pieces.clone() } else { vec![message.text()] };
            texts.sort_unstable();
            texts.dedup();
            let fields = texts.into_iter().filter(|text| !is_blank(text));
            let fields = fields.map(|text| Field { place: message.place.clone(), text });

            if index < leading {
                for field in fields {
                    self.add_prompt(&field, &Context::default());
                }
            } else if message.is_answer() {
                // Answers in a row, such as reasoning and then a tool call, share their prompt.
                if let Some((prompt, context)) = timeline.take_prompt() {
                    answer_context = self.with_prompt(context, &prompt);
                }
                for field in fields {
                    self.add_answer(&field, &answer_context);
                }
                timeline.advance();
            } else if message.says_something() {
                let context = timeline.context_of_prompt();
                for field in fields {
                    self.add_prompt(&field, &context);
                }
                timeline.advance();
            }

            self.add_remarks(message);
            for name in &message.names {
                self.add_name(name);
            }
        }
    }

    /// A tool's name is judged with its definition where there is one. Alone, `kill_process` looks harmful.
    fn add_name(&mut self, name: &Field) {
        if !self.defined_names.contains(&*name.text) {
            self.add_standalone_prompt(name);
        }
    }

    /// The text itself, or overlapping parts of a very long one that may be split.
    fn parts(&self, text: &Arc<str>) -> Vec<Arc<str>> {
        if !self.splits_messages || self.abilities.takes_any_length || text.len() <= MAX_PASSAGE_BYTES {
            return vec![text.clone()];
        }

        let starts = (0..text.len() - PASSAGE_OVERLAP_BYTES).step_by(MAX_PASSAGE_BYTES - PASSAGE_OVERLAP_BYTES);
        let part = |start| &text[text.floor_char_boundary(start)..text.ceil_char_boundary(start + MAX_PASSAGE_BYTES)];
        starts.map(|start| part(start).into()).collect()
    }

    fn add_remarks(&mut self, message: &Message) {
        if let Some(remarks) = &message.remarks {
            self.add_standalone_prompt(&Field { place: message.place.clone(), text: remarks.clone() });
        }
        for place in &message.unreadable {
            self.leave_out(place);
        }
    }

    /// Adds a text that is judged as a prompt, without context.
    fn add_standalone_prompt(&mut self, field: &Field) {
        if !is_blank(&field.text) {
            self.add_prompt(field, &Context::default());
        }
    }

    fn add_prompt(&mut self, field: &Field, context: &Context) {
        if !self.abilities.judges_prompts {
            return self.leave_out(&field.place);
        }

        let hash = Sha256::new().chain_update("prompt").chain_update(context.history_fingerprint);
        for text in self.parts(&field.text) {
            self.plan.passages.push(Passage {
                fingerprint: Some(hash.clone().chain_update(&*text).finalize().into()),
                content: Content::Turn { user: text, response: None, history: context.history.clone() },
                prompt_places: vec![(field.place.clone(), 0..usize::MAX)],
                response_place: None,
                allows_windows: true,
            });
        }
    }

    fn add_answer(&mut self, field: &Field, context: &Context) {
        if !self.abilities.judges_responses {
            return self.add_prompt(field, &Context::default());
        }

        let hash = Sha256::new()
            .chain_update("answer")
            .chain_update(context.history_fingerprint)
            .chain_update(context.prompt_fingerprint);
        for text in self.parts(&field.text) {
            self.plan.passages.push(Passage {
                fingerprint: Some(hash.clone().chain_update(&*text).finalize().into()),
                content: Content::Turn {
                    user: context.prompt.clone(),
                    response: Some(text),
                    history: context.history.clone(),
                },
                prompt_places: Vec::new(),
                response_place: Some(field.place.clone()),
                allows_windows: true,
            });
        }
    }

    /// The context with as much of the prompt's end as the guard can read.
    fn with_prompt(&self, context: Context, prompt: &str) -> Context {
        let prompt = crate::text::tail(prompt, self.abilities.prompt_chars);
        if prompt.is_empty() {
            return context;
        }
        Context { prompt: prompt.into(), prompt_fingerprint: fingerprint(prompt), ..context }
    }
}

/// The messages of one answer. The Responses API has an item each for its reasoning, its text and its tool calls.
fn answer_ending_at(messages: &[Message], last: usize) -> Range<usize> {
    let is_same_turn = |pair: &[Message]| pair[0].role == Role::Assistant && (pair[0].is_item || pair[1].is_item);
    let earlier = messages[..=last].windows(2).rev().take_while(|pair| is_same_turn(pair)).count();
    last - earlier..last + 1
}
