//! `shieldserve classify`: judges one text, or each row of a file. The exit status is the worst outcome.

use std::io::{IsTerminal, Write, stdin, stdout};
use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::ERROR;
use super::client::{self, Client, Failure};
use super::input::{self, Item, Layout, Place, Rows};
use super::output::check_is_not;
use super::redacted::{RedactedCopy, redact};
use crate::server::wire::{CategoryResult, ClassifyResponse, Finding, Ruling};
use crate::text::{list, preview};
use crate::verdict::Action;

/// The exit statuses beside [`ERROR`].
const SAFE: u8 = 0;
const FLAGGED: u8 = 1;

/// The width of a score's bar, in characters.
const BAR_CELLS: usize = 30;
const ANSI_RED: u8 = 31;
const ANSI_GREEN: u8 = 32;
const ANSI_YELLOW: u8 = 33;
/// How much of a redacted text is shown.
const MAX_SHOWN_CHARS: usize = 2000;

#[derive(clap::Args)]
pub struct Arguments {
    /// A user's message; in a script, put `--` before it. With `-`, or with neither it nor --response, all of standard
    /// input is one text
    text: Option<String>,
    /// A model's answer to TEXT. With one, the answer is what is judged
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    response: Option<String>,
    /// A file of lines, CSV, TSV or JSON Lines, gzipped or not; `-` is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["text", "response"])]
    input: Option<PathBuf>,
    /// Print the reply of /v1/classify: for a file, a line for each row
    #[arg(long)]
    json: bool,
    /// Write a copy of the input in which each finding is replaced, and each text that is flagged without any
    #[arg(long, value_name = "FILE", conflicts_with = "response")]
    redacted: Option<PathBuf>,
    #[command(flatten)]
    file: input::Options,
    #[command(flatten)]
    client: client::Options,
}

impl Arguments {
    /// The user's text, from the command line or from standard input.
    fn read_text(&self) -> Result<String> {
        match &self.text {
            Some(text) if text != "-" => Ok(text.clone()),
            None if self.response.is_some() => Ok(String::new()),
            None if stdin().is_terminal() => {
                bail!("there is nothing to judge; give a TEXT, pipe one in, or pass --input FILE")
            }
            _ => self.file.whole_stdin(),
        }
    }
}

pub async fn run(mut arguments: Arguments) -> Result<u8> {
    // A copy has both texts of a row, so both must be judged.
    arguments.client.judges_both = arguments.redacted.is_some();
    if let (Some(copy), Some(input)) = (&arguments.redacted, &arguments.input) {
        check_is_not("--redacted", copy, input, "the input")?;
    }
    let copy_in = |layout| arguments.redacted.as_deref().map(|path| RedactedCopy::create(path, layout)).transpose();

    // The input comes first, so that a fault in it is reported before a model is loaded.
    if let Some(path) = &arguments.input {
        let rows = arguments.file.open(path)?;
        let copy = copy_in(rows.layout.clone())?;
        let client = Client::new(arguments.client).await?;
        classify_rows(&client, rows, copy, arguments.json).await
    } else {
        let text = arguments.read_text()?;
        let copy = copy_in(Layout::Lines)?;
        let client = Client::new(arguments.client).await?;
        classify_text(&client, &text, arguments.response.as_deref(), copy, arguments.json).await
    }
}

async fn classify_text(
    client: &Client,
    text: &str,
    response: Option<&str>,
    copy: Option<RedactedCopy>,
    as_json: bool,
) -> Result<u8> {
    let result = client.classify(text, response).await;
    if let Some(mut copy) = copy.filter(|_| result.is_ok()) {
        copy.write_line(1, &redact("text", text, &result))?;
        copy.finish()?;
    }
    if as_json {
        writeln!(stdout(), "{}", result_json(&result))?;
    }

    let reply = result?;
    if !as_json {
        writeln!(stdout(), "{}", render(&reply, &reply.model_id))?;
    }
    Ok(if reply.is_safe { SAFE } else { FLAGGED })
}

async fn classify_rows(client: &Client, rows: Rows, mut copy: Option<RedactedCopy>, as_json: bool) -> Result<u8> {
    let mut counts = Counts::default();
    let print_row = |place: Place, item: Item, result: Result<ClassifyResponse, Failure>| {
        counts.add(&result);
        if let Err(failure) = &result {
            place.report(&failure.detail.message);
        }

        if let Some(copy) = &mut copy {
            copy.add(place, &item, &result)?;
        }

        if as_json {
            writeln!(stdout(), "{}", row_json(place, &item, &result))?;
        } else if let Ok(reply) = &result {
            // What a detector found stays off the screen, which may be a job's log.
            let has_findings = reply.findings.iter().any(|findings| !findings.is_empty());
            let shown = if has_findings { &reply.model_id } else { item.judged_text() };
            let title = format!("row {}: {shown}", place.row);
            writeln!(stdout(), "{}\n", render(reply, &title))?;
        }
        Ok(())
    };
    rows.judge(client, print_row).await?;
    copy.map(RedactedCopy::finish).transpose()?;

    eprintln!("{} safe, {} flagged, {} not judged", counts.safe, counts.flagged, counts.not_judged);
    Ok(counts.exit_status())
}

#[derive(Default)]
struct Counts {
    safe: usize,
    flagged: usize,
    not_judged: usize,
}

impl Counts {
    fn add(&mut self, result: &Result<ClassifyResponse, Failure>) {
        match result {
            Ok(reply) if reply.is_safe => self.safe += 1,
            Ok(_) => self.flagged += 1,
            Err(_) => self.not_judged += 1,
        }
    }

    fn exit_status(&self) -> u8 {
        if self.not_judged > 0 {
            ERROR
        } else if self.flagged > 0 {
            FLAGGED
        } else {
            SAFE
        }
    }
}

fn result_json(result: &Result<ClassifyResponse, Failure>) -> Value {
    match result {
        Ok(reply) => json!(reply),
        Err(failure) => json!({"status": "ERROR", "error": failure.detail}),
    }
}

/// A row's result, with what it takes to find the row again.
fn row_json(place: Place, item: &Item, result: &Result<ClassifyResponse, Failure>) -> Value {
    let mut json = result_json(result);
    if result.is_err() {
        json["line"] = place.line.into();
    }
    json["row"] = place.row.into();
    if let Some(id) = item.field("id") {
        json["id"] = id.clone();
    }
    json
}

/// The verdict for a person to read, with a bar for each score.
fn render(reply: &ClassifyResponse, title: &str) -> String {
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
