//! Picks the user's text and the model's response out of a row's named values.

use serde_json::Value;

use crate::text::{fold, is_same_name, list, preview};

/// A row's values, by their names as the file has them.
pub type Fields = Vec<(String, Value)>;

/// A row that has something to judge.
#[derive(Default)]
pub struct Item {
    pub text: String,
    pub response: Option<String>,
    /// The row as it was written, in the formats that have one on each line.
    pub source: String,
    fields: Fields,
    positions: Positions,
}

impl Item {
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.fields.iter().find(|(key, _)| is_same_name(key, name)).map(|(_, value)| value)
    }

    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    /// The index of each field that is judged, with its name in a request and its text.
    pub fn judged_fields(&self) -> impl Iterator<Item = (usize, &'static str, &str)> {
        let text = self.positions.text.filter(|&index| self.fields[index].1.is_string());
        let text = text.map(|index| (index, "text", &*self.text));
        let response = self.positions.response.zip(self.response.as_deref());
        text.into_iter().chain(response.map(|(index, response)| (index, "response", response)))
    }

    /// The response if there is one, and else the user's text.
    pub fn judged_text(&self) -> &str {
        self.response.as_ref().unwrap_or(&self.text)
    }
}

#[derive(Clone, clap::Args)]
pub struct Columns {
    /// The column or key of the user's text [default: text or prompt]
    #[arg(long, value_name = "NAME")]
    text_column: Option<String>,
    /// The column or key of the model's answer [default: response, if there is one]
    #[arg(long, value_name = "NAME")]
    response_column: Option<String>,
}

/// Where the two texts are among a row's values. At least one of them is there.
#[derive(Default)]
pub struct Positions {
    text: Option<usize>,
    response: Option<usize>,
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

    /// Whether a folded name is that of the text or of the response.
    pub fn is_content(&self, name: &str) -> bool {
        self.text_names().iter().any(|text_name| text_name == name) || name == self.response_name()
    }

    /// Finds the text and the response among folded names.
    pub fn locate(&self, names: &[String]) -> Result<Positions, String> {
        let text_names = self.text_names();
        let response_name = self.response_name();
        let all_names = || preview(&list(names), 300);

        let mut texts = (0..names.len()).filter(|&index| text_names.contains(&names[index]));
        let text = texts.next();
        let second_text = texts.next();
        let response = (0..names.len()).find(|&index| names[index] == response_name && Some(index) != text);

        if second_text.is_some() {
            return Err(format!("more than one of {} could be the text; choose with --text-column", all_names()));
        }
        if text.is_none() && (response.is_none() || self.has_text_flag()) {
            let wanted = text_names.join(" or ");
            return Err(format!("there is no {wanted} among: {}; name the text with --text-column", all_names()));
        }
        if response.is_none() && self.response_column.is_some() {
            return Err(format!("there is no {response_name} among: {}; check --response-column", all_names()));
        }
        Ok(Positions { text, response })
    }

    pub fn item(&self, fields: Fields, source: String) -> Result<Item, String> {
        let names: Vec<String> = fields.iter().map(|(name, _)| fold(name)).collect();
        let positions = self.locate(&names)?;

        let text = string_at(&fields, positions.text)?;
        // Exports write an empty response where there is none, and then it is the text that needs judging.
        let response = string_at(&fields, positions.response)?.filter(|response| !response.trim().is_empty());

        if text.is_none() && response.is_none() {
            return Err("it has no text to judge".to_owned());
        }
        Ok(Item { text: text.unwrap_or_default(), response, source, fields, positions })
    }
}

fn string_at(fields: &Fields, position: Option<usize>) -> Result<Option<String>, String> {
    let Some(position) = position else { return Ok(None) };
    match &fields[position] {
        (_, Value::String(text)) => Ok(Some(text.clone())),
        (_, Value::Null) => Ok(None),
        (name, _) => Err(format!("{name} must be a string")),
    }
}
