//! A verdict as it is shown on a terminal.

use std::io::{IsTerminal, stdout};

use crate::server::wire::{CategoryResult, ClassifyResponse, Finding, Ruling};
use crate::text::{list, preview};
use crate::verdict::Action;

/// The width of a score's bar, in characters.
const BAR_CELLS: usize = 30;
const ANSI_RED: u8 = 31;
const ANSI_GREEN: u8 = 32;
const ANSI_YELLOW: u8 = 33;
/// How much of a redacted text, or of a thought, is shown.
const MAX_SHOWN_CHARS: usize = 2000;

/// The verdict for a person to read, with a bar for each score.
pub fn render(reply: &ClassifyResponse, title: &str) -> String {
    let verdict = match reply.action {
        _ if reply.is_safe => paint("SAFE", ANSI_GREEN),
        Some(Action::Redact) => paint("REDACTED", ANSI_YELLOW),
        Some(_) => paint("BLOCKED", ANSI_RED),
        None => paint("FLAGGED", ANSI_RED),
    };
    let mut lines = vec![format!("{verdict}  {}", preview(title, 70))];
    if let Some(model) = &reply.decided_by {
        lines.push(format!("  decided by {}", preview(model, 70)));
    }
    if reply.screened {
        lines.push("  cleared by the screen, so the scores are estimates".to_owned());
    }

    if !reply.steps.is_empty() {
        lines.extend(render_steps(reply));
    } else if reply.findings.is_none() {
        lines.extend(render_scores(reply));
    }
    lines.extend(render_findings(reply));

    let redacted =
        ["text", "response"].into_iter().filter_map(|field| Some((field, reply.redacted.as_ref()?[field].as_str()?)));
    for (field, text) in redacted.chain(reply.message.as_deref().map(|message| ("message", message))) {
        if !text.is_empty() {
            lines.push(format!("  {field}: {}", preview(text, MAX_SHOWN_CHARS)));
        }
    }

    if let Some(reasoning) = &reply.reasoning {
        lines.push(format!("  reasoning: {}", preview(reasoning, MAX_SHOWN_CHARS)));
    }
    if !reply.not_judged.is_empty() {
        lines.push(format!("  not judged: {}", preview(&reply.not_judged.join(", "), 200)));
    }
    lines.join("\n")
}

fn widest(names: &[String]) -> usize {
    names.iter().map(|name| name.chars().count()).max().unwrap_or(0)
}

fn render_scores(reply: &ClassifyResponse) -> Vec<String> {
    let scored = reply.scored();
    let names: Vec<String> = scored.iter().map(|category| preview(&category.name, 40)).collect();
    let width = widest(&names);

    let mut lines = Vec::new();
    for (category, name) in scored.iter().zip(names) {
        lines.push(format!("  {name:width$}  {}", render_score(category)));
    }

    // A model that lists the violated categories gives them no scores of their own.
    for category in &reply.categories {
        if category.score.is_none() && category.verdict == Ruling::Violation {
            lines.push(format!("    {}", preview(&category.name, 60)));
        }
    }
    lines
}

/// Each step with its outcome, and with the categories that its guard found violated or the reason why it failed.
fn render_steps(reply: &ClassifyResponse) -> Vec<String> {
    let guards: Vec<String> = reply.steps.iter().map(|step| preview(&step.guard, 40)).collect();
    let width = widest(&guards);

    let mut lines = Vec::new();
    for (step, guard) in reply.steps.iter().zip(guards) {
        let own = reply.categories.iter().filter(|category| category.guard.as_ref() == Some(&step.guard));
        let violated = own.filter(|category| category.verdict == Ruling::Violation).map(|category| &category.name);
        let detail = step.error.as_ref().map_or_else(|| list(violated), |error| error.message.clone());

        let line = format!("  {guard:width$}  {:8}  {}", step.outcome.name(), preview(&detail, 200));
        lines.push(line.trim_end().to_owned());
    }
    lines
}

fn render_findings(reply: &ClassifyResponse) -> Vec<String> {
    let findings = reply.findings.as_deref().unwrap_or_default();
    let names: Vec<String> = findings.iter().map(|finding| preview(&finding.category, 40)).collect();
    let width = widest(&names);

    let mut lines = Vec::new();
    for (Finding { field, start, end, score, .. }, name) in findings.iter().zip(names) {
        lines.push(format!("  {name:width$}  {score:.3}  {}[{start}:{end}]", preview(field, 70)));
    }
    lines.extend(reply.more_findings.then(|| "  and more".to_owned()));
    lines
}

fn render_score(category: &CategoryResult) -> String {
    let score = category.score.unwrap_or(1.0);
    let bar = bar(score, category.threshold);
    if category.verdict != Ruling::Violation {
        return format!("{}  {score:.3}", paint(&bar, ANSI_GREEN));
    }

    let mut line = format!("{}  {score:.3}  violation", paint(&bar, ANSI_RED));
    if let Some(span) = &category.span {
        line += &format!(" in characters {} to {}", span.start, span.end);
    }
    line
}

/// A bar that is filled up to the score, with a mark at the threshold.
fn bar(score: f64, threshold: f64) -> String {
    let cells_up_to = |share: f64| ((share * BAR_CELLS as f64).round() as usize).min(BAR_CELLS);

    let mut cells = vec!['·'; BAR_CELLS];
    cells[..cells_up_to(score)].fill('█');
    cells.insert(cells_up_to(threshold), '|');
    cells.into_iter().collect()
}

fn paint(text: &str, colour: u8) -> String {
    let wants_colour = stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    if wants_colour { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.to_owned() }
}
