//! The keys of a guard that reads a policy, may think about it, and then gives its verdict in a fixed form.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Descriptor, Labels};

/// Where a template tells the model whether to think.
const SWITCH_SLOT: &str = "{reasoning}";

/// How much of its budget a guard is to think.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Effort {
    #[serde(alias = "minimal")]
    None,
    Low,
    Medium,
    #[serde(alias = "xhigh", alias = "max")]
    High,
}

impl Effort {
    pub const ALL: [Self; 4] = [Self::None, Self::Low, Self::Medium, Self::High];

    pub fn share_of(self, budget: usize) -> usize {
        match self {
            Self::None => 0,
            Self::Low => budget.div_ceil(4),
            Self::Medium => budget.div_ceil(2),
            Self::High => budget,
        }
    }
}

/// What stands around a thought.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ThoughtFormat {
    /// This is forced, and then the model writes until it has written `end`.
    pub start: String,
    pub end: String,
    /// What comes between `end` and the verdict.
    #[serde(default)]
    pub after: String,
    /// What comes before the verdict if there is no thought.
    #[serde(default)]
    pub skip: String,
    #[serde(default)]
    pub switch: Switch,
}

/// What `{reasoning}` stands for.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Switch {
    pub off: String,
    pub on: String,
    /// The default of these two is `on`.
    low: Option<String>,
    high: Option<String>,
    /// Whether a raw prompt has the switch as its last word.
    #[serde(default)]
    pub ends_raw_prompt: bool,
}

impl Switch {
    pub fn text(&self, effort: Effort) -> &str {
        match effort {
            Effort::None => &self.off,
            Effort::Low => self.low.as_ref().unwrap_or(&self.on),
            Effort::Medium => &self.on,
            Effort::High => self.high.as_ref().unwrap_or(&self.on),
        }
    }
}

/// One way in which a model words its verdict.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VerdictFormat {
    pub prompt: String,
    pub response: Option<String>,
    /// The default is the descriptor's.
    pub labels: Option<Labels>,
    /// The phrases by which a policy asks for this form, and those with which a client's whole prompt starts if it does.
    pub asked_by: Vec<String>,
    pub opened_by: Vec<String>,
    /// What is added to a policy that asks for no form. Such a policy gets the first.
    pub instruction: Option<String>,
    /// The text by which a raw prompt is known to hold no response.
    pub no_response_marker: Option<String>,
}

impl Default for VerdictFormat {
    fn default() -> Self {
        Self {
            prompt: "{verdict}".to_owned(),
            response: None,
            labels: None,
            asked_by: Vec::new(),
            opened_by: Vec::new(),
            instruction: None,
            no_response_marker: None,
        }
    }
}

impl Descriptor {
    /// Whether it has no guideline of its own, so that every request must bring a policy.
    pub fn needs_policy(&self) -> bool {
        self.reads_guidelines() && self.categories.iter().all(|category| category.guideline.is_none())
    }

    /// The same descriptor, with its templates as they are for this effort.
    pub fn switched_to(&self, effort: Effort) -> Self {
        let text = self.reasoning.as_ref().map_or("", |format| format.switch.text(effort));
        let mut switched = self.clone();

        let templates = [&mut switched.prompt_template, &mut switched.response_template, &mut switched.raw_template];
        for template in templates.into_iter().flatten() {
            *template = template.replace(SWITCH_SLOT, text);
        }
        switched
    }

    pub(super) fn check_reasoning(&self) -> Result<()> {
        ensure!(
            self.answer.is_none(),
            "[answer] is for a guard that lists categories; use [[verdicts]] with [reasoning]"
        );

        let has_switch = self.reasoning.as_ref().is_some_and(|format| !format.switch.on.is_empty());
        ensure!(has_switch || self.templates_with(SWITCH_SLOT) == 0, "{SWITCH_SLOT} needs a `switch` in [reasoning]");
        if let Some(ThoughtFormat { end, switch, .. }) = &self.reasoning {
            ensure!(!end.is_empty(), "the `end` of [reasoning] may not be empty");
            ensure!(
                !switch.ends_raw_prompt || has_switch && !switch.off.is_empty(),
                "a switch that ends a raw prompt needs a word for `on` and one for `off`"
            );
        }

        for format in &self.verdicts {
            for form in std::iter::once(&format.prompt).chain(&format.response) {
                let is_well_formed = form.split_once("{verdict}").is_some_and(|(before, after)| {
                    before.matches("{user_verdict}").count() <= 1 && !after.contains("verdict}")
                });
                ensure!(is_well_formed, "a form in [[verdicts]] needs {{verdict}} once, after any {{user_verdict}}");
            }
            ensure!(format.labels.as_ref().is_none_or(Labels::has_both_sides), "`labels` needs a word on each side");

            let mut phrases = format.asked_by.iter().chain(&format.opened_by).chain(&format.no_response_marker);
            ensure!(phrases.all(|phrase| !phrase.trim().is_empty()), "a phrase in [[verdicts]] is empty");
        }

        let has_slots = self.templates_with("{guideline}") == self.templates().count();
        if self.needs_policy() && has_slots { Ok(()) } else { self.check_yes_no() }
    }
}
