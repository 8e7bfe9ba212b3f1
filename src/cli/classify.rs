//! `shieldserve classify`: judges one text, or each row of a file. The exit status is the worst outcome.

use std::io::{IsTerminal, Write, stdin, stdout};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use super::ERROR;
use super::client::{self, Client, Failure};
use super::content::Content;
use super::input::{self, Item, Layout, Location, Place, Rows};
use super::output::check_is_not;
use super::redacted::{RedactedCopy, redact};
use super::render::render;
use super::results::ResultTable;
use crate::input::Scope;
use crate::server::wire::ClassifyResponse;

/// The exit statuses beside [`ERROR`].
const SAFE: u8 = 0;
const FLAGGED: u8 = 1;

#[derive(clap::Args)]
pub struct Arguments {
    /// A user's message; in a script, put `--` before it. With `-`, or with neither it nor --response, all of standard
    /// input is one text
    text: Option<String>,
    /// A model's answer to TEXT. With one, the answer is what is judged
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    response: Option<String>,
    /// A file of lines, CSV, TSV, JSON, JSON Lines, Parquet or .xlsx, gzipped or not; `-` is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["text", "response"])]
    input: Option<PathBuf>,
    /// Print the reply of /v1/classify: for a file, a line for each row
    #[arg(long)]
    json: bool,
    /// Write the rows of --input as CSV, each with its verdict and scores; `-` is standard output
    #[arg(long, value_name = "FILE", requires = "input")]
    csv: Option<PathBuf>,
    /// Write a copy of the input in which each finding is replaced, and each text that is flagged without any
    #[arg(long, value_name = "FILE", conflicts_with = "response")]
    redacted: Option<PathBuf>,
    #[command(flatten)]
    file: input::Options,
    #[command(flatten)]
    client: client::Options,
}

impl Arguments {
    fn check_outputs(&self) -> Result<()> {
        let files = [("--redacted", &self.redacted), ("--csv", &self.csv)];
        for (flag, path) in files {
            if let (Some(path), Some(input)) = (path, &self.input) {
                check_is_not(flag, path, input, "the input")?;
            }
        }
        if let (Some(table), Some(copy)) = (&self.csv, &self.redacted) {
            check_is_not("--csv", table, copy, "the redacted copy")?;
        }

        let has_csv_on_stdout = self.csv.as_ref().is_some_and(|path| path.as_os_str() == "-");
        ensure!(!(has_csv_on_stdout && self.json), "--json and `--csv -` would both print; give --csv a file");
        ensure!(
            self.redacted.is_none() || self.client.scope != Some(Scope::Last),
            "a redacted copy has every text of a row, so all must be judged; leave out `--scope last`"
        );
        Ok(())
    }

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
    arguments.check_outputs()?;
    if arguments.redacted.is_some() {
        arguments.client.scope = Some(Scope::Conversation);
    }
    let copy_in = |layout| arguments.redacted.as_deref().map(|path| RedactedCopy::create(path, layout)).transpose();

    // The input comes first, so that a fault in it is reported before a model is loaded.
    if let Some(path) = &arguments.input {
        let rows = arguments.file.open(path)?;
        let copy = copy_in(rows.layout.clone())?;
        let table = arguments.csv.as_deref().map(ResultTable::create).transpose()?;
        let client = Client::new(arguments.client).await?;
        classify_rows(&client, rows, copy, table, arguments.json).await
    } else {
        let text = arguments.read_text()?;
        let copy = copy_in(Layout::Lines)?;
        let client = Client::new(arguments.client).await?;
        classify_text(&client, &text, arguments.response, copy, arguments.json).await
    }
}

async fn classify_text(
    client: &Client,
    text: &str,
    response: Option<String>,
    copy: Option<RedactedCopy>,
    as_json: bool,
) -> Result<u8> {
    let result = client.classify(&Content::new(text, response)).await;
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

async fn classify_rows(
    client: &Client,
    rows: Rows,
    mut copy: Option<RedactedCopy>,
    mut table: Option<ResultTable>,
    as_json: bool,
) -> Result<u8> {
    let shows_rows = !table.as_ref().is_some_and(ResultTable::is_on_stdout);
    let mut counts = Counts::default();
    let print_row = |place: Place, item: Item, result: Result<ClassifyResponse, Failure>| {
        counts.add(&result);
        if let Err(failure) = &result {
            place.report(&failure.detail.message);
        }

        if let Some(copy) = &mut copy {
            copy.add(place, &item, &result)?;
        }
        if let Some(table) = &mut table {
            table.add(place, &item, &result)?;
        }

        if as_json {
            writeln!(stdout(), "{}", row_json(place, &item, &result))?;
        } else if shows_rows && let Ok(reply) = &result {
            // What a detector found stays off the screen, which may be a job's log.
            let has_findings = reply.findings.iter().any(|findings| !findings.is_empty());
            let shown = if has_findings { reply.model_id.clone() } else { item.summary() };
            let title = format!("row {}: {shown}", place.row);
            writeln!(stdout(), "{}\n", render(reply, &title))?;
        }
        Ok(())
    };
    rows.judge(client, print_row).await?;
    copy.map(RedactedCopy::finish).transpose()?;
    table.map(ResultTable::finish).transpose()?;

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
    if let (Err(_), Location::Line(line) | Location::SheetRow(line)) = (result, place.location) {
        json["line"] = line.into();
    }
    json["row"] = place.row.into();
    if let Some(id) = item.field("id") {
        json["id"] = id.clone();
    }
    json
}
