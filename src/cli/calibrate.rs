//! `shieldserve calibrate`: fits a screen on a sample of traffic, with the model itself as the teacher.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::client::{self, Failure, LOCAL_CONCURRENCY};
use super::content::Content;
use super::input::{self, Item, Place, Rows};
use super::output::check_is_not;
use crate::guard::screen::{Calibration, Sample, ScreenFile, Teacher, bound};
use crate::options::EngineOptions;
use crate::service::{PolicySource, Service};

/// Where there is no terminal for a progress bar, a line is printed after this many rows.
const ROWS_PER_LINE: usize = 1000;

#[derive(clap::Args)]
pub struct Arguments {
    /// A sample of your traffic, in any format that `classify` reads. It needs no labels
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    /// Where to write the screen. The model's states are kept in the same folder meanwhile
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// The share of the model's flags that the screen may miss
    #[arg(long, default_value_t = 0.01, value_name = "SHARE")]
    max_miss: f64,
    /// A Hub id, a folder, ID=FOLDER or demo [default: google/shieldgemma-2b]. With --config, the id of one of its models
    #[arg(long, env = "SHIELDSERVE_MODEL", value_name = "SPEC")]
    model: Option<String>,
    /// The configuration file that has the policy
    #[arg(long, env = "SHIELDSERVE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// A policy of the file [default: default]
    #[arg(long, value_name = "ID")]
    policy: Option<String>,
    #[command(flatten)]
    file: input::Options,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Arguments {
    /// A run may take hours, so what would fail at its end is refused before it.
    fn check(&self) -> Result<()> {
        let Self { max_miss, output, .. } = self;
        ensure!(
            0.0 < *max_miss && *max_miss < 1.0,
            "--max-miss is a share between 0 and 1, such as 0.01, not {max_miss}"
        );

        let name = output.to_string_lossy();
        ensure!(
            !output.is_dir() && !name.ends_with('/') && name != "-",
            "--output must name a file, and {name} does not"
        );

        check_is_not("--output", output, &self.input, "the input")?;
        if let Some(config) = &self.config {
            check_is_not("--output", output, config, "the configuration file")?;
        }

        tempfile::tempfile_in(ScreenFile::folder_of(output)).with_context(|| self.cannot_write())?;
        Ok(())
    }

    fn cannot_write(&self) -> String {
        format!("cannot write {}", self.output.display())
    }

    async fn load_teacher(&self) -> Result<Teacher> {
        let (mut config, id) = client::configuration(self.model.as_deref(), self.config.as_deref())?;
        ensure!(config.models.iter().any(|model| model.id == id), "{id} is not a model; a screen is for one model");

        let policy = Service::local(config.settings).local_caller().policy(PolicySource::by_id(self.policy.clone()))?;
        Teacher::load(config.models.remove(0), client::patient(&self.engine).or(config.engine), policy).await
    }
}

pub async fn run(arguments: Arguments) -> Result<u8> {
    arguments.check()?;
    let rows = arguments.file.open(&arguments.input)?;
    let teacher = arguments.load_teacher().await?;

    let mut sample = Sample::new(&teacher, ScreenFile::folder_of(&arguments.output))?;
    gather(&teacher, rows, &mut sample).await?;

    let progress = ProgressBar::new(1).with_style(ProgressStyle::with_template("{wide_bar} {percent}% fitting {eta}")?);
    let show_step = |done: usize, steps: usize| {
        progress.set_length(steps as u64);
        progress.set_position(done as u64);
    };
    let (file, calibrations) =
        tokio::task::block_in_place(|| sample.calibrate(&teacher, arguments.max_miss, show_step))?;
    progress.finish_and_clear();

    let descriptions = calibrations.iter().map(|calibration| describe(calibration, arguments.max_miss));
    let descriptions: Vec<String> = descriptions.collect();
    let Some(file) = file else {
        ensure!(
            !descriptions.is_empty(),
            "no screen was written: each text is empty, very long, or not apart from its guideline"
        );
        bail!("no screen was written. {}", descriptions.join(" "));
    };
    file.write(&arguments.output).with_context(|| arguments.cannot_write())?;

    let mut out = std::io::stdout();
    for description in descriptions {
        writeln!(out, "{description}\n")?;
    }
    writeln!(out, "The bound holds for traffic like this sample, and not against an attacker who adapts.")?;

    let kinds: Vec<&str> =
        file.sides().map(|(of_responses, _)| if of_responses { "responses" } else { "prompts" }).collect();
    let kinds = kinds.join(" and ");
    let path = arguments.output.display();
    writeln!(out, "Wrote {path}, for {kinds} on {} in {}. Name it as `screen` in [[models]].", file.model, file.dtype)?;
    Ok(0)
}

/// Has the teacher judge every row.
async fn gather(teacher: &Teacher, rows: Rows, sample: &mut Sample) -> Result<()> {
    let teach = async |_: &Item, content: &Content| {
        teacher.teach(&content.to_input(), content.scope()).await.map_err(Failure::from)
    };

    let mut count = 0;
    let mut unusable = 0;
    let mut failed = 0;
    let add = |place: Place, _: Item, result: Result<Vec<_>, Failure>| {
        match result {
            Ok(lessons) if lessons.is_empty() => unusable += 1,
            Ok(lessons) => lessons.into_iter().try_for_each(|lesson| sample.add(lesson))?,
            Err(failure) => {
                failed += 1;
                place.report(&failure.detail.message);
            }
        }

        count = place.row;
        if count.is_multiple_of(ROWS_PER_LINE) && !std::io::stderr().is_terminal() {
            eprintln!("{count} rows judged");
        }
        Ok(())
    };
    rows.process(LOCAL_CONCURRENCY, teach, add).await?;

    let repeats = sample.repeats;
    eprintln!(
        "Of {count} rows, left out: {repeats} repeated, {unusable} that no screen would take, {failed} with an error."
    );
    Ok(())
}

fn percent(part: usize, whole: usize) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

fn describe(calibration: &Calibration, max_miss: f64) -> String {
    let &Calibration { of_responses, texts, flagged, usable_flags, ref trial } = calibration;
    let kind = if of_responses { "Responses" } else { "Prompts" };

    let Some(trial) = trial else {
        let needed = bound::needed_flags(max_miss);

        // Half of the flags set the cut, and the tenth more is for chance and for long texts.
        let wanted = (2.2 * needed as f64).ceil() as usize;
        let rows = (wanted * texts).checked_div(flagged).map(|rows| format!(", which at this rate is {rows} rows"));
        return format!(
            "{kind} are not screened: the model flags {flagged} of {texts}. A bound of {max_miss} needs {needed} flags in \
             the half that sets the cut, and that has {usable_flags}. Raise --max-miss, or give it a sample with about \
             {wanted} flagged rows{}.",
            rows.unwrap_or_default()
        );
    };

    let cleared = trial.cleared_safe + trial.missed;
    let lines = [
        format!(
            "{kind}: {texts} texts, of which the model flags {flagged}. On the {} that were held out:",
            trial.texts
        ),
        format!(
            "  cleared  {} of safe texts, {} of all",
            percent(trial.cleared_safe, trial.safe),
            percent(cleared, trial.texts)
        ),
        format!("  missed   {} of {usable_flags} flags", trial.missed),
        format!(
            "  bound    at most {:.2}% of flags are missed, with {:.0}% confidence",
            100.0 * bound::upper_bound(trial.missed, usable_flags),
            100.0 * bound::CONFIDENCE
        ),
        format!("  gain     {:.2} times the texts for the same computed tokens", trial.gain),
        format!("  limit    a text of over {} tokens is not screened", trial.max_tokens),
    ];
    lines.join("\n")
}
