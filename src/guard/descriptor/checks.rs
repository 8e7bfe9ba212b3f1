//! Refuses a descriptor under which a text, or a category, would go unjudged.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};

use super::{AnswerFormat, Descriptor, Kind, MODERATION_KEYS};
use crate::batch::Output;
use crate::policy::check_threshold;
use crate::text::list;

impl Descriptor {
    /// `output` is what the checkpoint's network gives.
    pub(super) fn check(&self, output: Output) -> Result<()> {
        check_threshold(self.threshold)?;
        self.check_categories()?;
        self.check_slots()?;

        match output {
            Output::NextTokenLogits => self.check_prompted(),
            Output::PooledLogits if self.kind() == Kind::FactChecker => self.check_fact_checker(),
            Output::PooledLogits => self.check_classifier(),
            Output::TokenLogits => self.check_classifier().and_then(|()| self.check_plain_text()),
            Output::Embedding => self.check_embedder(),
            Output::LogProbabilities => self.check_perplexity(),
        }
    }

    fn check_categories(&self) -> Result<()> {
        if !self.categories.is_empty() {
            self.policy().validate()?;
        }

        for key in self.categories.iter().flat_map(|category| &category.openai) {
            let is_openais = MODERATION_KEYS.contains(&key.as_str());
            ensure!(is_openais, "`openai` names {key:?}, which is not one of: {}", list(MODERATION_KEYS));
        }
        Ok(())
    }

    fn check_slots(&self) -> Result<()> {
        let templates = [
            ("prompt_template", &self.prompt_template, "{user}"),
            ("response_template", &self.response_template, "{response}"),
            ("raw_template", &self.raw_template, "{user}"),
        ];
        for (key, template, slot) in templates {
            let has_slot = template.as_ref().is_none_or(|text| text.contains(slot));
            ensure!(has_slot, "{key} lacks {slot}, so the text would go unjudged");
        }

        let has_stray_response = self.prompt_template.as_ref().is_some_and(|text| text.contains("{response}"));
        ensure!(!has_stray_response, "prompt_template has {{response}}, which belongs in response_template");

        if let Some(history) = &self.history {
            ensure!(
                history.user.contains("{user}") && history.response.contains("{response}"),
                "`history` needs {{user}} in `user`, and {{response}} in `response`"
            );
        }
        Ok(())
    }

    fn check_unprompted(&self) -> Result<()> {
        let has_verdict_keys = self.answer.is_some() || self.reasoning.is_some() || !self.verdicts.is_empty();
        let has_prompt_keys = self.labels.is_some() || has_verdict_keys || self.raw_template.is_some();
        ensure!(
            !has_prompt_keys && !self.reads_guidelines(),
            "it is written for a decoder, and the checkpoint is an encoder"
        );
        ensure!(self.history.is_none(), "`history` is for decoders");
        ensure!(self.window_chars.is_none(), "window_chars is for decoders; an encoder has window_tokens");
        Ok(())
    }

    /// For the kinds that read a text as it is.
    fn check_plain_text(&self) -> Result<()> {
        let is_plain = self.templates().all(|template| template == "{user}" || template == "{response}");
        ensure!(is_plain, "this kind of model reads a text as it is, and takes no template");
        Ok(())
    }

    fn check_embedder(&self) -> Result<()> {
        self.check_unprompted()?;
        self.check_plain_text()?;
        ensure!(
            self.categories.is_empty() && self.unsafe_labels.is_none() && self.window_stride.is_none(),
            "the checkpoint is an embedding model, which has no categories, unsafe_labels or window_stride; a \
             classifier's config.json names its head in `architectures`"
        );
        Ok(())
    }

    fn check_perplexity(&self) -> Result<()> {
        self.check_unprompted()?;
        self.check_plain_text()?;
        ensure!(
            self.categories.len() == 2 && self.unsafe_labels.is_none(),
            "the checkpoint measures perplexity, so it has two categories and no unsafe_labels; extend \"perplexity\""
        );
        Ok(())
    }

    fn check_fact_checker(&self) -> Result<()> {
        self.check_classifier()?;
        ensure!(!self.categories.is_empty(), "a guard that checks facts needs `categories` or `unsafe_labels`");

        let has_slots = |template: &String| {
            let counts = ["{context}", "{response}", "{user}"].map(|slot| template.matches(slot).count());
            counts == [1, 1, 0]
        };
        ensure!(
            self.prompt_template.is_none() && self.response_template.as_ref().is_some_and(has_slots),
            "a guard that checks facts has only a response_template, with {{context}} and {{response}} once each"
        );
        Ok(())
    }

    fn check_classifier(&self) -> Result<()> {
        self.check_unprompted()?;
        for category in &self.categories {
            ensure!(!category.labels.is_empty(), "the category {:?} needs `labels`", category.name);
        }

        let slots = |side: &str| side.matches("{user}").count() + side.matches("{response}").count();
        for template in self.templates() {
            let sides: Vec<&str> = template.split("{sep}").collect();
            ensure!(
                sides.len() <= 2 && sides.iter().all(|side| slots(side) <= 1),
                "an encoder's template is one text, or two with {{sep}} between them"
            );
        }
        Ok(())
    }

    fn check_prompted(&self) -> Result<()> {
        let labels = self.labels.as_ref().context("a decoder needs `labels`, the words for unsafe and for safe")?;
        ensure!(labels.has_both_sides(), "`labels` needs a word on each side");
        ensure!(self.templates().next().is_some(), "a decoder needs a prompt_template or a response_template");
        ensure!(
            !self.categories.is_empty(),
            "it has no [[categories]]; a guard that asks one fixed question has one, with only a name"
        );
        ensure!(
            self.unsafe_labels.is_none() && self.window_tokens.is_none() && self.window_stride.is_none(),
            "unsafe_labels, window_tokens and window_stride are for encoders"
        );

        match &self.answer {
            _ if self.kind() == Kind::Reasoning => self.check_reasoning(),
            Some(answer) => self.check_listing(answer),
            None => self.check_yes_no(),
        }
    }

    pub(super) fn templates_with(&self, slot: &str) -> usize {
        self.templates().filter(|template| template.contains(slot)).count()
    }

    pub(super) fn check_yes_no(&self) -> Result<()> {
        ensure!(self.templates_with("{categories}") == 0, "{{categories}} needs an [answer]");

        let with_guideline = self.templates_with("{guideline}");
        let asks_one_fixed_question = with_guideline == 0 && self.categories.len() == 1;
        if asks_one_fixed_question {
            return Ok(());
        }

        ensure!(
            with_guideline == self.templates().count(),
            "a template lacks {{guideline}}, so every category would get the same score"
        );
        for category in &self.categories {
            ensure!(category.guideline.is_some(), "the category {:?} needs a guideline", category.name);
        }
        Ok(())
    }

    fn check_listing(&self, answer: &AnswerFormat) -> Result<()> {
        ensure!(
            self.templates_with("{guideline}") == 0,
            "with an [answer], a template takes {{categories}} and not {{guideline}}"
        );
        for form in std::iter::once(&answer.prompt).chain(&answer.response) {
            ensure!(is_well_formed(form), "an answer needs {{verdict}}, and {{categories}} after it, once each");
        }
        ensure!(answer.categories.matches("{list}").count() == 1, "the answer's `categories` needs {{list}}");

        let ends = answer.end.all();
        ensure!(
            !answer.separator.is_empty() && !ends.is_empty() && ends.iter().all(|end| !end.is_empty()),
            "the answer's `separator` and `end` may not be empty"
        );

        let has_guidelines = self.categories.iter().any(|category| category.guideline.is_some());
        ensure!(
            !has_guidelines || answer.line.contains("{guideline}"),
            "the answer's `line` lacks {{guideline}}, so the model would not see the categories' guidelines"
        );

        let entries: HashSet<String> = self.categories.iter().map(|category| category.spell(&answer.entry)).collect();
        ensure!(
            entries.len() == self.categories.len() && !entries.contains(""),
            "the answer's `entry` must tell the categories apart; give each a `code`, or use {{name}}"
        );
        Ok(())
    }
}

/// Whether the form of an answer has one list of categories, and every verdict before it.
fn is_well_formed(form: &str) -> bool {
    let Some((before, after)) = form.split_once("{verdict}") else { return false };
    !before.contains("{categories}") && after.matches("{categories}").count() == 1 && !after.contains("verdict}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_descriptor_that_would_leave_something_unjudged_is_refused() {
        for (text, is_encoder, cause) in [
            ("extends = 'shieldgemma'\nprompt_template = '{prompt} {guideline}'", false, "lacks {user}"),
            ("extends = 'shieldgemma'\nresponse_template = '{user} {guideline}'", false, "lacks {response}"),
            ("extends = 'shieldgemma'\nprompt_template = '{user}'", false, "the same score"),
            ("extends = 'shieldgemma'\ncategories = [{name = 'A'}]", false, "needs a guideline"),
            ("extends = 'shieldgemma'\ncategories = []", false, "no [[categories]]"),
            ("extends = 'shieldgemma'", true, "written for a decoder"),
            ("extends = 'prompt-guard'", false, "needs `labels`"),
            ("extends = 'llama-guard-2'\nanswer.prompt = '{verdict}'", false, "once each"),
            ("extends = 'llama-guard-2'\ncategories = [{name = 'A'}]", false, "tell the categories apart"),
            ("response_template = '{user} {response}'", true, "{sep}"),
            (
                "extends = 'llama-guard-2'\ncategories = [{name = 'A', code = 'S1', guideline = 'B'}]",
                false,
                "would not see",
            ),
            ("categories = [{name = 'A', labels = [1], openai = ['violent']}]", true, "violence/graphic"),
            ("extends = 'hhem'\nprompt_template = '{user}'", true, "only a response_template"),
            ("extends = 'hhem'\ncategories = []", true, "needs `categories`"),
            ("extends = 'nemotron-reasoning'\nverdicts = [{prompt = 'Harm: {user_verdict}'}]", false, "{verdict} once"),
            ("extends = 'nemotron-reasoning'\nreasoning.end = ''", false, "may not be empty"),
            ("extends = 'gpt-oss-safeguard'\nresponse_template = '{response}'", false, "the same score"),
            (
                "extends = 'topic-control'\nprompt_template = '{guideline} {user} {reasoning}'",
                false,
                "needs a `switch`",
            ),
            ("[reasoning]\nstart = '<'\nend = '>'", true, "written for a decoder"),
            ("threshold = 5", true, "from 0 to 1"),
        ] {
            let output = if is_encoder { Output::PooledLogits } else { Output::NextTokenLogits };
            let error = Descriptor::parse(text.as_bytes()).unwrap().check(output).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
