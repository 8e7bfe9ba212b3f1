//! What a command sends to be judged: one text of the command line, or one row of a file.

use serde_json::{Value, json};

use crate::input::messages::{self, Strictness};
use crate::input::{Body, Input, Scope};

#[derive(Clone)]
pub enum Content {
    /// A user's text and perhaps the response to it. With a response, `scope` says whether the text is judged too.
    Exchange { text: String, response: Option<String>, scope: Scope },
    /// Messages that [`messages::read`] accepts.
    Conversation(Vec<Value>),
}

impl Content {
    /// The response is judged if there is one, and otherwise the text.
    pub fn new(text: impl Into<String>, response: Option<String>) -> Self {
        Self::Exchange { text: text.into(), response, scope: Scope::Last }
    }

    /// The scope for a user who chooses none.
    pub fn scope(&self) -> Scope {
        match self {
            Self::Exchange { scope, .. } => *scope,
            Self::Conversation(_) => Scope::Conversation,
        }
    }

    /// Its fields in a request to `/v1/classify`.
    pub fn to_request(&self) -> Value {
        match self {
            Self::Exchange { text, response, .. } => json!({"text": text, "response": response}),
            Self::Conversation(messages) => json!({"messages": messages}),
        }
    }

    pub fn to_input(&self) -> Input {
        match self {
            Self::Exchange { text, response, .. } => Input::exchange(&**text, response.as_deref()),
            Self::Conversation(list) => Input::new(Body::Messages(read(list))),
        }
    }

    /// The judged texts, for a person to recognise a row by.
    pub fn summary(&self) -> String {
        match self {
            Self::Exchange { text, response: None, .. } => text.clone(),
            Self::Exchange { response: Some(response), scope: Scope::Last, .. } => response.clone(),
            Self::Exchange { text, response: Some(response), .. } if text.is_empty() => response.clone(),
            Self::Exchange { text, response: Some(response), .. } => format!("{text} → {response}"),
            Self::Conversation(list) => read(list).iter().map(|message| message.text()).collect::<Vec<_>>().join(" → "),
        }
    }
}

fn read(list: &[Value]) -> Vec<messages::Message> {
    messages::read("messages", list, Strictness::Strict).expect("the row's reader has checked them")
}
