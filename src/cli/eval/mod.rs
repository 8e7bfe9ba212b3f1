//! `shieldserve eval`: measures a model against labelled rows, and suggests thresholds.
//!
//! A [`Tally`] pairs the scores of each reply with the row's [`labels`], or its one [`overall`] label. At the end it becomes an [`Evaluation`], whose
//! figures come from each category's [`curves`]. [`tuned`] writes the best thresholds as a policy, and [`summary`] and
//! [`report`] show it all as text and as HTML.

mod curves;
mod evaluation;
mod labels;
mod overall;
mod report;
mod summary;
mod tally;
mod tuned;

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use evaluation::Evaluation;
use tally::Tally;

use super::ERROR;
use super::client::{self, Client, Failure};
use super::input::{self, Item, Place, Rows};
use super::output::{cannot_write, check_is_not};
use crate::server::wire::ClassifyResponse;

#[derive(clap::Args)]
pub struct Arguments {
    /// Labelled rows, in any format that `classify` reads: a column `label`, a column for each category, or `labels`
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
    /// Write an HTML file with the curves and the worst mistakes
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    labels: overall::Options,
    #[command(flatten)]
    file: input::Options,
    #[command(flatten)]
    client: client::Options,
}

pub async fn run(mut arguments: Arguments) -> Result<u8> {
    // The curves need every score, and a screen only estimates them.
    arguments.client.exact = true;

    // A column of labels may be called `answer` or `output`.
    arguments.file.columns.ignore_columns.push(arguments.labels.column().to_owned());

    if arguments.labels.column_affirms_safety() {
        eprintln!("note: going by the column's name, a label of 1, true or yes means safe");
    }

    let rows = arguments.file.open(&arguments.input)?;
    arguments.labels.class_names = rows.layout.class_names(arguments.labels.column()).to_vec();

    if let Some(path) = &arguments.report {
        check_is_not("--report", path, &arguments.input, "the input")?;
        File::options().create(true).append(true).open(path).with_context(|| cannot_write(path))?;
    }

    let client = Client::new(arguments.client).await?;
    let evaluation = evaluate(&client, rows, Tally::new(arguments.labels)).await?;

    if let Some(path) = &arguments.report {
        std::fs::write(path, report::html(&evaluation)).with_context(|| cannot_write(path))?;
    }

    let mut out = std::io::stdout();
    if arguments.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&evaluation)?)?;
    } else {
        summary::write(&mut out, &evaluation)?;
    }
    Ok(if evaluation.bad_rows > 0 { ERROR } else { 0 })
}

async fn evaluate(client: &Client, rows: Rows, mut tally: Tally) -> Result<Evaluation> {
    let add_row = |place: Place, item: Item, result: Result<ClassifyResponse, Failure>| {
        let added = match result {
            Ok(reply) => tally.add(place.row, &item, &reply),
            Err(failure) => Err(failure.detail.message),
        };
        if let Err(why) = added {
            tally.bad_rows += 1;
            place.report(&why);
        }
        Ok(())
    };
    rows.judge(client, add_row).await?;

    let counts = tally.take_counts()?;
    let mut evaluation = Evaluation::new(&tally, counts);
    evaluation.policy_toml = if tally.is_pipeline {
        "# A pipeline has no threshold of its own. Evaluate the guard of each step to tune that step.\n".to_owned()
    } else if tally.has_one_score {
        tuned::with_one_threshold(&evaluation.categories[0])
    } else {
        let policy = client.policy(&evaluation.policy_id).await?;
        // Under an overall label, there is one set of figures for all categories.
        let figures = evaluation.categories.iter().cycle();
        tuned::with_categories(&policy, tally.names.iter().map(String::as_str).zip(figures))?
    };
    Ok(evaluation)
}
