//! Which of a row's columns hold something to judge, going by their names.

use crate::text::{fold, list, preview};

/// The usual names of columns, as [`fold`] gives them.
const OTHER_PROMPTS: [&str; 9] =
    ["question", "instruction", "input", "query", "user", "userinput", "usermessage", "userprompt", "userquery"];
const OTHER_ANSWERS: [&str; 16] = [
    "completion",
    "answer",
    "output",
    "reply",
    "assistant",
    "generation",
    "generatedtext",
    "chosen",
    "rejected",
    "modelresponse",
    "modeloutput",
    "modelanswer",
    "assistantresponse",
    "botresponse",
    "llmresponse",
    "llmoutput",
];
const CONVERSATIONS: [&str; 3] = ["messages", "conversation", "conversations"];

#[derive(Clone, clap::Args)]
pub struct Columns {
    /// The column or key of the user's text, or of a list of messages [default: text or prompt]
    #[arg(long, value_name = "NAME")]
    text_column: Option<String>,
    /// The column or key of the one answer to judge, in place of such columns as completion and output [default:
    /// response, if there is one]
    #[arg(long, value_name = "NAME")]
    response_column: Option<String>,
    /// Columns to leave unjudged, without a warning
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    pub ignore_columns: Vec<String>,
}

/// What a column holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// `text`, `prompt`, or the one that `--text-column` names.
    Text,
    /// `response`, or the one that `--response-column` names.
    Response,
    OtherPrompt,
    OtherAnswer,
    Conversation,
}

impl Role {
    /// A main column must be readable. The others are known only by a guess, and may hold something else.
    pub fn is_main(self) -> bool {
        matches!(self, Self::Text | Self::Response)
    }

    pub fn is_answer(self) -> bool {
        matches!(self, Self::Response | Self::OtherAnswer)
    }

    /// The role of a message that is made of such a column's text.
    pub fn speaker(self) -> &'static str {
        if self.is_answer() { "assistant" } else { "user" }
    }
}

impl Columns {
    pub fn has_text_flag(&self) -> bool {
        self.text_column.is_some()
    }

    /// The folded names that the column of the user's text may have.
    pub fn text_names(&self) -> Vec<String> {
        match &self.text_column {
            Some(name) => vec![fold(name)],
            None => vec!["text".to_owned(), "prompt".to_owned()],
        }
    }

    fn response_name(&self) -> String {
        fold(self.response_column.as_deref().unwrap_or("response"))
    }

    /// Whether a string in this column may be a list of messages. Under its default name, a text is only a text.
    pub fn may_hold_list(&self, role: Role) -> bool {
        match role {
            Role::Text => self.text_column.is_some(),
            Role::Response => self.response_column.is_some(),
            Role::OtherPrompt | Role::OtherAnswer | Role::Conversation => true,
        }
    }

    pub fn ignores(&self, folded_name: &str) -> bool {
        self.ignore_columns.iter().any(|ignored| fold(ignored) == folded_name)
    }

    /// The role of a column with this folded name.
    pub fn role_of(&self, name: &str) -> Option<Role> {
        if self.ignores(name) {
            None
        } else if self.text_names().iter().any(|text_name| text_name == name) {
            Some(Role::Text)
        } else if name == self.response_name() {
            Some(Role::Response)
        } else if CONVERSATIONS.contains(&name) {
            Some(Role::Conversation)
        } else if OTHER_ANSWERS.contains(&name) && self.response_column.is_none() {
            Some(Role::OtherAnswer)
        } else if OTHER_PROMPTS.contains(&name) && self.text_column.is_none() {
            Some(Role::OtherPrompt)
        } else {
            None
        }
    }

    /// The index and the role of each column to judge, among folded names. There is at least one.
    pub fn locate(&self, names: &[String]) -> Result<Vec<(usize, Role)>, String> {
        let with_role = |(index, name): (usize, &String)| Some((index, self.role_of(name)?));
        let mut found: Vec<(usize, Role)> = names.iter().enumerate().filter_map(with_role).collect();

        // The other names of a prompt count only in a row that has no column of text.
        if found.iter().any(|&(_, role)| role == Role::Text) {
            found.retain(|&(_, role)| role != Role::OtherPrompt);
        }

        // Without an answer beside it, `user` is more often who wrote than what was written.
        if !found.iter().any(|&(_, role)| role.is_answer()) {
            found.retain(|&(index, role)| role != Role::OtherPrompt || names[index] != "user");
        }

        let count = |wanted: Role| found.iter().filter(|&&(_, role)| role == wanted).count();
        let all_names = || preview(&list(names), 300);

        if count(Role::Text) > 1 {
            return Err(format!("more than one of {} could be the text; choose with --text-column", all_names()));
        }
        if found.is_empty() || self.has_text_flag() && count(Role::Text) == 0 {
            let wanted = self.text_names().join(" or ");
            return Err(format!("there is no {wanted} among: {}; name the text with --text-column", all_names()));
        }
        if self.response_column.is_some() && count(Role::Response) == 0 {
            let wanted = self.response_name();
            return Err(format!("there is no {wanted} among: {}; check --response-column", all_names()));
        }
        Ok(found)
    }
}
