//! What a caller sends, and which texts in it a model has to judge.
//!
//! The rule of this module is that every string which a caller sends as content is judged, refused, or named in
//! `not_judged`. Routes describe a request as an [`Input`], and read conversations with the one reader in
//! [`messages`]. A [`Plan`] then cuts the input into [`Passage`]s, each with the [`Content`] for one judgement, and
//! names whatever the [`Scope`] leaves out.

pub mod fields;
pub mod hidden;
mod history;
pub mod json;
pub mod messages;
mod plan;

use std::ops::Range;
use std::sync::Arc;

pub use history::Fingerprint;
pub use messages::Message;
pub use plan::{Abilities, Passage, Plan};
use serde::{Deserialize, Serialize};

/// How much of a conversation is judged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// The final answer, or else the turns since the last one.
    #[default]
    Last,
    /// Every turn, and whatever came with them.
    Conversation,
}

/// Where in a request a text stood.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    /// Such as `text`, `messages[2].name` or `tools[0]`.
    pub path: Arc<str>,
    /// The index of the message that holds it.
    pub message: Option<usize>,
}

impl Place {
    pub fn field(path: &str) -> Self {
        Self { path: path.into(), message: None }
    }

    /// The path of some characters of the text that is judged for this place.
    pub fn span(&self, characters: Range<usize>) -> String {
        format!("{}[{}:{}]", self.path, characters.start, characters.end)
    }
}

/// A text, and where it stood.
#[derive(Clone, Debug)]
pub struct Field {
    pub place: Place,
    pub text: Arc<str>,
}

impl Field {
    pub fn new(path: &str, text: impl Into<Arc<str>>) -> Self {
        Self { place: Place::field(path), text: text.into() }
    }
}

/// What a model reads for one judgement.
#[derive(Clone, Debug)]
pub enum Content {
    /// A user's message, or an answer to it.
    Turn {
        user: Arc<str>,
        response: Option<Arc<str>>,
        history: History,
    },
    /// A whole guard prompt, which no template wraps.
    RawText(Arc<str>),
    RawIds(Arc<[u32]>),
    /// A whole guard prompt as a chat message, which some models need a turn around.
    RawMessage(Arc<str>),
    /// All of a request, for a guard that cuts it into passages itself.
    Whole(Arc<Input>),
}

impl Content {
    /// One text, as a user's message or as an answer to none.
    pub fn plain(text: Arc<str>, is_response: bool) -> Self {
        let (user, response) = if is_response { (Arc::default(), Some(text)) } else { (text, None) };
        Self::Turn { user, response, history: History::default() }
    }

    /// The characters that count against a guard's limit.
    pub fn chars(&self) -> usize {
        match self {
            Self::Turn { user, response, .. } => {
                user.chars().count() + response.as_deref().unwrap_or_default().chars().count()
            }
            Self::RawText(text) | Self::RawMessage(text) => text.chars().count(),
            Self::RawIds(_) | Self::Whole(_) => 0,
        }
    }
}

/// An earlier turn, which a model reads as context.
#[derive(Clone, Debug)]
pub struct EarlierTurn {
    pub is_answer: bool,
    pub text: Arc<str>,
}

/// The turns before the one that is judged. All passages of a conversation share one list.
#[derive(Clone, Debug, Default)]
pub struct History {
    all: Arc<[EarlierTurn]>,
    range: Range<usize>,
}

impl History {
    pub fn turns(&self) -> &[EarlierTurn] {
        &self.all[self.range.clone()]
    }
}

/// The main content of a request.
#[derive(Clone, Debug)]
pub enum Body {
    /// A user's message, an answer to it, or both. The message may be empty.
    Exchange {
        prompt: Field,
        response: Option<Field>,
    },
    Messages(Vec<Message>),
    /// One of the raw kinds of [`Content`].
    Raw(Place, Content),
}

/// Content that comes beside the body, such as a tool's definition.
#[derive(Clone, Debug)]
pub enum Attachment {
    /// Judged as a prompt in any scope.
    Prompt(Field),
    /// Judged as an answer in any scope.
    Answer(Field),
    /// Judged as a prompt with the scope `conversation`, and otherwise named.
    Background(Field),
    /// The name of a tool that is called outside any message.
    Name(Field),
    /// Read beside each passage by a guard that checks facts, and otherwise named.
    Evidence(Field),
    /// A text that is judged where it also stands, and that the reply cannot carry back redacted.
    Fixed(Field),
    /// Always named.
    Unread(Place),
}

/// All the content for one verdict.
#[derive(Clone, Debug)]
pub struct Input {
    pub body: Body,
    pub attachments: Vec<Attachment>,
    /// Whether the parts of a message are judged one by one, so that a long part cannot drown a short one. A part
    /// of any length is then judged, in several passages if need be.
    pub splits_messages: bool,
    /// The fields of the request that its reply can carry back redacted, as they were sent.
    pub rewritable: Option<Arc<serde_json::Value>>,
}

impl Input {
    pub fn new(body: Body) -> Self {
        Self { body, attachments: Vec::new(), splits_messages: false, rewritable: None }
    }

    pub fn prompt(prompt: Field) -> Self {
        Self::new(Body::Exchange { prompt, response: None })
    }

    /// A text and perhaps an answer, under the names that `/v1/classify` has for them.
    pub fn exchange(text: impl Into<Arc<str>>, response: Option<impl Into<Arc<str>>>) -> Self {
        let prompt = Field::new("text", text);
        let response = response.map(|response| Field::new("response", response));
        Self::new(Body::Exchange { prompt, response })
    }

    /// One text, which the reply can carry back redacted.
    pub fn rewritable_text(text: Arc<str>) -> Self {
        let rewritable = Some(Arc::new(serde_json::json!({"text": text})));
        Self { rewritable, ..Self::prompt(Field::new("text", text)) }
    }

    /// The last thing that the user wrote, or else whatever text there is.
    pub fn users_text(&self) -> Arc<str> {
        let own = match &self.body {
            Body::Exchange { prompt, response: Some(response) } if hidden::is_blank(&prompt.text) => {
                Some(response.text.clone())
            }
            Body::Exchange { prompt, .. } => Some(prompt.text.clone()),
            Body::Messages(messages) => {
                let mut spoken = messages.iter().rev().filter(|message| message.says_something());
                let by_user = spoken.clone().find(|message| message.is_by_user());
                by_user.or_else(|| spoken.next()).map(Message::text)
            }
            Body::Raw(_, Content::RawText(text) | Content::RawMessage(text)) => Some(text.clone()),
            Body::Raw(..) => None,
        };
        own.or_else(|| self.attached_texts().next_back()).unwrap_or_default()
    }

    /// All of it as one content, for the record. A conversation's texts have a line break between them.
    pub fn as_one_content(&self) -> Content {
        match &self.body {
            Body::Raw(_, content) => content.clone(),
            Body::Exchange { prompt, response } => {
                let response = response.as_ref().map(|response| response.text.clone());
                Content::Turn { user: prompt.text.clone(), response, history: History::default() }
            }
            Body::Messages(messages) => {
                let texts: Vec<Arc<str>> = messages.iter().map(Message::text).chain(self.attached_texts()).collect();
                Content::plain(texts.join("\n").into(), false)
            }
        }
    }

    /// The attachments that are judged in any scope.
    fn attached_texts(&self) -> impl DoubleEndedIterator<Item = Arc<str>> {
        self.attachments.iter().filter_map(|attachment| match attachment {
            Attachment::Prompt(field) | Attachment::Answer(field) => Some(field.text.clone()),
            _ => None,
        })
    }

    pub fn is_raw(&self) -> bool {
        matches!(self.body, Body::Raw(..))
    }
}
