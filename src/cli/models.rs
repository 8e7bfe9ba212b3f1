//! `shieldserve models`: the built-in guards and detectors.

use std::io::Write;

use anyhow::Result;

use crate::checkpoint::hub;
use crate::guard::ModelParts;
use crate::guard::known::{DETECTORS, KnownModel, MODELS};
use crate::options::{ModelSpec, Source};

const COLUMN_GAP: usize = 2;

pub async fn run() -> Result<u8> {
    hub::stay_offline();

    let mut models = vec![["MODEL", "JUDGES", "SIZE", "GATED", "CACHED"]];
    for model in MODELS {
        models.push([model.id, model.judges, model.size, yes_or_no(model.is_gated), cached(model).await?]);
    }

    let mut detectors = vec![["DETECTOR", "FINDS", "NEEDS"]];
    detectors.extend(DETECTORS.map(|(kind, finds, needs)| [kind.name(), finds, needs]));

    write!(std::io::stdout(), "{}\n{}", table(&models), table(&detectors))?;
    Ok(0)
}

fn yes_or_no(is_true: bool) -> &'static str {
    if is_true { "yes" } else { "no" }
}

/// A model is cached if it would start without the Hub. That takes every shard, its tokenizer and an adapter's base.
async fn cached(model: &KnownModel) -> Result<&'static str> {
    let source = Source::named(model.id)?;
    if source == Source::Demo {
        return Ok("built in");
    }

    let spec = ModelSpec::new(model.id, source);
    let checkpoint = async { ModelParts::open(&spec, false).await?.checkpoint().await };
    Ok(yes_or_no(checkpoint.await.is_ok()))
}

fn table<const COLUMNS: usize>(rows: &[[&str; COLUMNS]]) -> String {
    let longest = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| longest(column) + COLUMN_GAP);

    let mut text = String::new();
    for row in rows {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        text += line.trim_end();
        text += "\n";
    }
    text
}
