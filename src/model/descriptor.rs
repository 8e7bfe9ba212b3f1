//! What a checkpoint does not say about a guard: its prompts, labels, categories and limit. See `models/`.

use std::sync::LazyLock;

use serde::Deserialize;

use crate::text::fold;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Descriptor {
    /// Tokens that only a template may produce, besides those that the tokenizer marks as special.
    pub control_tokens: Vec<String>,
    pub prompt_template: String,
    pub response_template: String,
    pub labels: Labels,
    max_prompt_chars: Option<usize>,
    /// The windows of a text that is over the limit, if they should be shorter than the limit.
    pub window_chars: Option<usize>,
    #[serde(default)]
    sizes: Vec<Size>,
    pub categories: Vec<Known>,
    /// A warning for the log, `/v1/models` and the page.
    pub notice: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Labels {
    pub r#unsafe: String,
    pub safe: String,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Size {
    id: String,
    parameters: usize,
    max_prompt_chars: usize,
}

/// A category that the model ships with.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Known {
    pub name: String,
    pub enabled: Option<bool>,
    pub guideline: String,
    pub response_guideline: String,
    /// What stands for the guideline in the prompt of a model that cannot read one.
    pub cue: Option<String>,
}

fn built_in(text: &str) -> Descriptor {
    toml::from_str(text).expect("the descriptors in models/ are valid")
}

pub static SHIELDGEMMA: LazyLock<Descriptor> =
    LazyLock::new(|| built_in(include_str!("../../models/shieldgemma.toml")));
pub static DEMO: LazyLock<Descriptor> = LazyLock::new(|| built_in(include_str!("../../models/demo.toml")));

impl Descriptor {
    pub fn category(&self, name: &str) -> Option<&Known> {
        let name = fold(name);
        self.categories.iter().find(|known| fold(&known.name) == name)
    }

    pub fn reads_guidelines(&self) -> bool {
        self.categories.iter().all(|known| known.cue.is_none())
    }

    /// The character limit of a known id, with or without its owner, or else of the nearest size.
    pub fn character_limit(&self, id: &str, parameters: usize) -> usize {
        let name = |id: &str| id.rsplit('/').next().unwrap_or(id).to_lowercase();
        let by_id = self.sizes.iter().find(|size| name(&size.id) == name(id));
        let size = by_id.or_else(|| self.sizes.iter().min_by_key(|size| size.parameters.abs_diff(parameters)));
        size.map(|size| size.max_prompt_chars).or(self.max_prompt_chars).expect("a descriptor has a limit")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_follows_a_known_id_and_else_the_size() {
        assert_eq!(SHIELDGEMMA.character_limit("google/shieldgemma-27b", 1000), 32_000);
        assert_eq!(SHIELDGEMMA.character_limit("shieldgemma-9b", 1000), 16_000);
        assert_eq!(SHIELDGEMMA.character_limit("mine", 9_000_000_000), 16_000);
        assert_eq!(SHIELDGEMMA.character_limit("mine", 1000), 8000);
    }

    #[test]
    fn demo_knows_shieldgemmas_own_guidelines() {
        for known in &DEMO.categories {
            let theirs = SHIELDGEMMA.category(&known.name).unwrap();
            assert_eq!((&known.guideline, &known.response_guideline), (&theirs.guideline, &theirs.response_guideline));
        }
    }
}
