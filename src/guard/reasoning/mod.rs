//! A guard such as gpt-oss-safeguard, which reads a policy, may think about the text, and then gives its verdict.
//!
//! ```text
//! without thinking    prompt | skip                                    | fixed words | labels
//! with thinking       prompt | start | the model's thought | end after | fixed words | labels
//! ```
//!
//! Only the thought is generated. All else is forced, and the score is read from the labels' logits, so there always is
//! one. Each category of the policy has a prompt, and a thought, of its own.

mod thought;
mod wording;

use std::collections::BTreeSet;

use anyhow::Context;
use futures_util::future::try_join_all;
use thought::Thinker;
pub use wording::words_for;
use wording::{Choice, Wording};

use super::descriptor::Effort;
use super::hosted::ModelGuard;
use super::prompt::Prompter;
use super::prompt::form::{Filled, Fork, Form};
use super::prompted::{self, Prompts};
use super::rules::Rule;
use super::{Descriptor, GuardInfo, Query};
use crate::batch::{Job, Output};
use crate::engine::Session;
use crate::error::{Code, Result};
use crate::input::Content;
use crate::network::Readout;
use crate::policy::Policy;
use crate::verdict::{Span, Thought, Verdict, is_violation};

pub struct Reasoning {
    /// One for each [`Effort`], in that order.
    prompters: Vec<Prompter>,
    /// There is at least one.
    wordings: Vec<Wording>,
    thinker: Option<Thinker>,
    /// The budget of a request that has none.
    default_budget: usize,
    /// What ends the turn around a raw prompt.
    raw_turn_end: String,
    /// The tokens of all labels, in ascending order. They are the rows of the head.
    rows: Vec<u32>,
    /// An upper bound on the forced tokens after a prompt.
    most_forced: usize,
}

/// What is asked of the model for one query.
struct Question {
    /// It has any changes that a raw prompt needs.
    query: Query,
    /// Each with the place of its wording.
    rules: Vec<Rule>,
    wordings: Vec<usize>,
    of_response: bool,
    effort: Effort,
    budget: usize,
}

pub struct Pending {
    verdict: Verdict,
    question: Question,
    spans: Option<Vec<Span>>,
}

/// What the model made of one prompt.
struct Answer {
    filled: Filled,
    thought: Thought,
}

impl Reasoning {
    pub fn new(prompter: &Prompter, descriptor: &Descriptor, default_budget: usize) -> anyhow::Result<Self> {
        let tokenizer = &prompter.tokenizer;

        let prompters = Effort::ALL.iter().map(|&effort| prompter.variant(&descriptor.switched_to(effort)));
        let raw_turn = descriptor.raw_template.as_deref().and_then(|template| template.split_once("{user}"));
        let mut guard = Self {
            prompters: prompters.collect::<anyhow::Result<_>>()?,
            wordings: Wording::all_of(descriptor).context("the descriptor has no labels")?,
            thinker: descriptor.reasoning.as_ref().map(|format| Thinker::new(tokenizer.clone(), format)).transpose()?,
            default_budget,
            raw_turn_end: raw_turn.map(|(_, after)| after.to_owned()).unwrap_or_default(),
            rows: Vec::new(),
            most_forced: 0,
        };

        let mut forks = Vec::new();
        for form in guard.wordings.iter().flat_map(|wording| &wording.forms) {
            forks.extend(form.forks(tokenizer, guard.skip())?);
            if let Some(thinker) = &guard.thinker {
                forks.extend(form.forks(tokenizer, &thinker.closing())?);
            }
        }

        let rows: BTreeSet<u32> = forks.iter().flat_map(|fork| &fork.labels).copied().collect();
        let longest = forks.iter().map(|fork| fork.forced.len()).max().unwrap_or(0);
        guard.rows = rows.into_iter().collect();
        guard.most_forced = longest + guard.thinker.as_ref().map_or(0, |thinker| thinker.start.len());
        Ok(guard)
    }

    /// What stands in the place of a thought that is not had.
    fn skip(&self) -> &str {
        self.thinker.as_ref().map_or("", |thinker| &thinker.format.skip)
    }

    /// The effort that the prompt is to name, and the most tokens of a thought.
    fn effort_and_budget(&self, query: &Query, wanted: Option<Effort>) -> (Effort, usize) {
        let most = query.options.reasoning_tokens.unwrap_or(self.default_budget);
        match wanted {
            _ if most == 0 || self.thinker.is_none() => (Effort::None, 0),
            Some(effort) => (effort, effort.share_of(most)),
            None => (Effort::Medium, most),
        }
    }

    fn question(&self, info: &GuardInfo, policy: &Policy, query: &Query) -> Result<Question> {
        let mut rules = prompted::rules(info, policy, query)?;
        let mut wordings = Vec::new();
        for rule in &mut rules {
            let choice = Choice::for_policy(&self.wordings, &rule.guideline);
            let guideline = if info.descriptor.trim { rule.guideline.trim() } else { &rule.guideline };
            rule.guideline = choice.complete(guideline);
            wordings.push(choice.wording);
        }

        let (effort, budget) = self.effort_and_budget(query, query.options.effort);
        Ok(Question { query: query.clone(), rules, wordings, of_response: query.is_response(), effort, budget })
    }

    fn raw_question(&self, info: &GuardInfo, policy: &Policy, query: &Query) -> Result<Question> {
        let sent = match &query.content {
            Content::RawIds(ids) => self.prompters[0].tokenizer.decode(ids),
            Content::RawText(text) | Content::RawMessage(text) => text.to_string(),
            Content::Turn { .. } | Content::Whole(_) => unreachable!("the query is raw"),
        };

        let choice = Choice::for_raw_prompt(&self.wordings, &sent, query.options.wants.own_words)?;

        // Only the whole answer can say that a response was not judged, so for any other reply it always is.
        let of_response = !(query.options.wants.answer && self.wordings[choice.wording].rules_out_response(&sent));

        let switch = self.thinker.as_ref().and_then(|own| Some((own, own.split_at_switch(&sent, &self.raw_turn_end)?)));
        let wanted = switch.as_ref().and_then(|(_, switch)| switch.effort).or(query.options.effort);
        let (effort, budget) = self.effort_and_budget(query, wanted);

        // A prompt that asks for a thought and gets none is told so, as the model knows no other way.
        let text = match switch {
            Some((thinker, switch)) => [switch.before, thinker.format.switch.text(effort), switch.after].concat(),
            None => sent.clone(),
        };
        let content = match &query.content {
            Content::RawMessage(_) => Content::RawMessage(choice.complete(&text).into()),
            Content::RawText(_) => Content::RawText(text.into()),
            ids => ids.clone(),
        };

        Ok(Question {
            query: Query { content, ..query.clone() },
            rules: vec![prompted::raw_rule(info, policy, query)],
            wordings: vec![choice.wording],
            of_response,
            effort,
            budget,
        })
    }

    /// The prompts come by window, and within it by rule.
    fn form_of(&self, question: &Question, prompt: usize) -> &Form {
        let wording = &self.wordings[question.wordings[prompt % question.rules.len()]];
        &wording.forms[usize::from(question.of_response)]
    }

    /// Fills in the form after each of `starts`, in one job. Each has a prompt's number, its ids, and the text that leads
    /// from those to the form.
    async fn read_verdicts(
        &self,
        session: &Session<'_>,
        question: &Question,
        starts: &[(usize, &[u32], &str)],
        is_continuation: bool,
    ) -> Result<Vec<Filled>> {
        let mut all_forks = Vec::new();
        let mut sequences = Vec::new();
        for &(prompt, ids, lead) in starts {
            let forks = self.form_of(question, prompt).forks(&self.prompters[0].tokenizer, lead)?;
            sequences.extend(forks.iter().map(|fork| [ids, &fork.forced].concat()));
            all_forks.push(forks);
        }

        let job = Job::new(Output::NextTokenLogits, sequences);
        let mut rows = session.run(if is_continuation { job.into_continuation() } else { job }).await?.into_iter();

        let mut filled = Vec::new();
        for (&(prompt, ..), forks) in starts.iter().zip(&all_forks) {
            let logits = forks.iter().zip(&mut rows).map(|(fork, row)| self.logits_at(fork, &row));
            let threshold = question.rules[prompt % question.rules.len()].threshold;
            filled.push(self.form_of(question, prompt).fill(&logits.collect::<Result<Vec<_>>>()?, threshold));
        }
        Ok(filled)
    }

    fn logits_at(&self, fork: &Fork, row: &[f64]) -> Result<Vec<f64>> {
        let logit_of = |token| Some(row[self.rows.binary_search(token).ok()?]);
        fork.labels.iter().map(logit_of).collect::<Option<_>>().ok_or_else(|| {
            Code::InferenceFailed.error("the thought has changed the tokens of the labels, so the text was not judged")
        })
    }

    async fn answer_at_once(&self, session: &Session<'_>, question: &Question, job: &Job) -> Result<Vec<Answer>> {
        let starts: Vec<_> =
            job.sequences().iter().enumerate().map(|(index, ids)| (index, &ids[..], self.skip())).collect();
        let filled = self.read_verdicts(session, question, &starts, false).await?;
        Ok(filled.into_iter().map(|filled| Answer { filled, thought: Thought::default() }).collect())
    }

    async fn think_and_answer(
        &self,
        thinker: &Thinker,
        session: &Session<'_>,
        question: &Question,
        job: &Job,
    ) -> Result<Vec<Answer>> {
        let answer = |prompt: usize| async move {
            let closed = thinker.think(session, &job.sequences()[prompt], question.budget).await?;
            let starts = [(prompt, &closed.ids[..], &*closed.lead)];
            let filled = self.read_verdicts(session, question, &starts, true).await?.remove(0);
            Ok(Answer { filled, thought: Thought { text: Some(closed.text), tokens: closed.tokens } })
        };
        try_join_all((0..job.sequences().len()).map(answer)).await
    }
}

impl ModelGuard for Reasoning {
    type Pending = Pending;

    fn readout(&self) -> Readout<'_> {
        Readout { tokens: &self.rows, ..Readout::default() }
    }

    /// A part of the context is kept for the forced tokens.
    fn describe(&self, info: &mut GuardInfo) {
        info.max_tokens = info.max_tokens.saturating_sub(self.most_forced);
    }

    fn prepare(&self, info: &GuardInfo, query: &Query) -> Result<(Job, Pending)> {
        let chosen = info.policy(&query.options.policy);
        let mut question = if query.is_raw() {
            self.raw_question(info, &chosen.policy, query)?
        } else {
            self.question(info, &chosen.policy, query)?
        };

        let prompter = &self.prompters[question.effort as usize];
        let Prompts { job, spans, unread, .. } = prompted::build(prompter, info, &question.query, &question.rules)?;

        // The context is at most the pool, so this also leaves pages for other requests.
        let longest = job.sequences().iter().map(Vec::len).max().unwrap_or(0);
        question.budget = question.budget.min((info.max_tokens - longest) / 2);

        let thoughts = question.budget * job.sequences().len();
        let verdict = Verdict { unread, ..Verdict::new(info.id.clone(), chosen.id) };
        Ok((job.with_room_for(thoughts), Pending { verdict, question, spans }))
    }

    async fn judge(&self, _info: &GuardInfo, session: &Session<'_>, job: Job, pending: Pending) -> Result<Verdict> {
        let Pending { mut verdict, question, spans } = pending;
        let mut answers = match &self.thinker {
            Some(thinker) if question.budget > 0 => self.think_and_answer(thinker, session, &question, &job).await?,
            _ => self.answer_at_once(session, &question, &job).await?,
        };

        // In a raw prompt, an unsafe user's message counts beside the response.
        let margin_of = |Answer { filled, .. }: &Answer| match filled.user_margin {
            Some(user_margin) if question.query.is_raw() => filled.margin.max(user_margin),
            _ => filled.margin,
        };
        let margins: Vec<f64> = answers.iter().map(margin_of).collect();

        let rule_count = question.rules.len();
        let is_flagged = |prompt: usize| is_violation(margins[prompt], question.rules[prompt % rule_count].threshold);
        let by_severity =
            |&a: &usize, &b: &usize| is_flagged(a).cmp(&is_flagged(b)).then(margins[a].total_cmp(&margins[b]));
        let worst = (0..answers.len()).max_by(by_severity).expect("a job has a prompt");

        let tokens = answers.iter().map(|answer| answer.thought.tokens).sum();
        let Answer { filled, thought } = answers.swap_remove(worst);
        verdict.thought = self.thinker.as_ref().map(|_| Thought { tokens, ..thought });
        verdict.answer = question.query.options.wants.answer.then_some(filled.text);
        verdict.words = Some(self.wordings[question.wordings[worst % rule_count]].words.clone());

        for (index, rule) in question.rules.into_iter().enumerate() {
            let by_window: Vec<f64> = margins[index..].iter().step_by(rule_count).copied().collect();
            verdict.scores.push(rule.score(&by_window, spans.as_deref()));
        }
        Ok(verdict)
    }
}
