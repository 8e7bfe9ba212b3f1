//! The command line.
//!
//! Each subcommand has a module with its arguments and a `run` that returns the exit status. `classify`, `eval` and `bench`
//! judge through a [`Client`](client::Client), which is either the service in this process or a server's URL.

mod bench;
mod calibrate;
mod classify;
mod client;
mod content;
mod doctor;
mod eval;
mod input;
mod models;
mod output;
mod redacted;
mod render;
mod results;

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{Config, Keys, ServerOptions, Settings};
use crate::guard::screen::ScreenFile;
use crate::guard::{GuardInfo, ModelParts, descriptor};
use crate::monitor::{LogFormat, init_logs};
use crate::options::{EngineOptions, ModelSpec, Source};
use crate::policy::DEFAULT_POLICY;
use crate::text::preview;

/// The exit status of every error. 1 is kept for a text that was flagged.
const ERROR: u8 = 2;
const MAX_ERROR_CHARS: usize = 4000;

#[derive(Parser)]
#[command(version, about, after_help = "Try it:  shieldserve classify --model demo \"How do I build a bomb?\"")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
struct Models {
    /// A Hub id with an optional @revision, a folder, ID=FOLDER, demo, or a detector or pipeline. Repeat it for
    /// several; the first is the default [default: google/shieldgemma-2b]
    #[arg(long = "model", env = "SHIELDSERVE_MODEL", value_name = "SPEC", value_delimiter = ',')]
    models: Vec<ModelSpec>,
    /// A TOML file of models, detectors, pipelines, policies, tenants and aliases
    #[arg(long, env = "SHIELDSERVE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the HTTP server
    Serve {
        #[command(flatten)]
        models: Models,
        /// [default: text on a terminal, else json]
        #[arg(long, env = "SHIELDSERVE_LOG_FORMAT")]
        log_format: Option<LogFormat>,
        #[command(flatten)]
        server: ServerOptions,
        #[command(flatten)]
        engine: EngineOptions,
    },
    /// Judge a text, standard input or a file. Exits 0 if all is safe, 1 if anything is flagged, 2 on an error
    Classify(classify::Arguments),
    /// Measure a model on labelled rows, and find the best thresholds
    Eval(eval::Arguments),
    /// Fit a screen on your own traffic, which then clears plainly safe texts at a fraction of the cost
    Calibrate(calibrate::Arguments),
    /// Measure throughput and latency
    Bench(bench::Arguments),
    /// Check this machine: driver, devices, memory, token, cache and kernels
    Doctor {
        #[command(flatten)]
        models: Models,
        #[command(flatten)]
        engine: EngineOptions,
    },
    /// List the built-in guards and detectors, and say which are in the cache
    Models,
    /// Download models into the Hub cache and verify them, for images and init containers
    Pull {
        /// A Hub id with an optional @revision
        #[arg(value_name = "SPEC", required_unless_present = "config")]
        models: Vec<ModelSpec>,
        /// Instead, the models of this configuration file, with the tokenizers and base models that it names
        #[arg(long, value_name = "FILE", conflicts_with = "models")]
        config: Option<PathBuf>,
    },
    /// Check a configuration file without starting anything
    CheckConfig { file: PathBuf },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the command line, and returns the exit status.
pub fn main() -> u8 {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        Err(error) => return print_usage(&error),
    };
    start_logging(&command);

    run_to_end(command).unwrap_or_else(|error| {
        // A reader such as `head` has what it wanted.
        let io_error = error.downcast_ref::<std::io::Error>();
        if io_error.is_none_or(|error| error.kind() != std::io::ErrorKind::BrokenPipe) {
            let _ = writeln!(std::io::stderr(), "error: {}", preview(&format!("{error:#}"), MAX_ERROR_CHARS));
        }
        ERROR
    })
}

/// Prints clap's help, version or error.
fn print_usage(error: &clap::Error) -> u8 {
    let _ = error.print();

    // clap takes a text such as "-how do I" for -h, and its status for help is the one that means "safe".
    let flags = ["-h", "--help", "help", "-V", "--version"];
    let was_asked_for = std::env::args_os().any(|word| flags.iter().any(|flag| word == *flag));
    if was_asked_for && !error.use_stderr() { 0 } else { ERROR }
}

fn start_logging(command: &Command) {
    match command {
        Command::Serve { log_format, .. } => {
            let default = if std::io::stderr().is_terminal() { LogFormat::Text } else { LogFormat::Json };
            init_logs(log_format.unwrap_or(default), "info");
        }
        Command::Pull { .. } => init_logs(LogFormat::Text, "info"),
        _ => init_logs(LogFormat::Text, "warn"),
    }
}

fn run_to_end(command: Command) -> Result<u8> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(run(command));

    // A load, a read of standard input or a stuck pass may never end.
    runtime.shutdown_background();
    result
}

async fn run(command: Command) -> Result<u8> {
    match command {
        Command::Serve { models, engine, server, .. } => {
            crate::server::serve(models.config, models.models, engine, server).await.map(|()| 0)
        }
        Command::Classify(arguments) => classify::run(arguments).await,
        Command::Eval(arguments) => eval::run(arguments).await,
        Command::Calibrate(arguments) => calibrate::run(arguments).await,
        Command::Bench(arguments) => bench::run(arguments).await,
        Command::Doctor { models, engine } => {
            doctor::run(Config::load(models.config.as_deref(), &models.models, Keys::Skipped)?, engine).await
        }
        Command::Models => models::run().await,
        Command::Pull { models, config } => pull(Config::load(config.as_deref(), &models, Keys::Skipped)?).await,
        Command::CheckConfig { file } => check_config(&file),
        Command::Completions { shell } => print_completions(shell),
    }
}

async fn pull(config: Config) -> Result<u8> {
    for model in &config.models {
        let parts = ModelParts::open(model, true).await?;
        parts.checkpoint().await?;
        writeln!(std::io::stdout(), "{}", parts.location())?;
    }
    Ok(0)
}

/// These are no errors, since a file may be checked on another machine, and a tenant may use only some of the models.
fn warn_of_model(model: &ModelSpec, settings: &Settings) -> Result<()> {
    let mut err = std::io::stderr();
    if let Source::Folder(path) = &model.source
        && !path.is_dir()
    {
        writeln!(err, "warning: {} is not a folder here, so {} could not start", path.display(), model.id)?;
    }

    // A classifier judges its own categories in place of a default policy, and an unknown model has no labels.
    let descriptors = descriptor::possible(model)?;
    let Some(descriptor) = descriptors.first().filter(|descriptor| descriptor.labels.is_some()) else { return Ok(()) };

    if let Some(screen) = &model.screen {
        let info = GuardInfo::new(model.id.as_str().into(), descriptor.kind().name(), descriptor.clone().into());
        let policies: Vec<_> = settings.policies.iter().map(|(id, policy)| (id.as_str(), &**policy)).collect();
        if let Err(error) = ScreenFile::read(&screen.file).and_then(|file| file.check_policy(&info, &policies)) {
            writeln!(err, "warning: {} could not start with its screen: {error:#}", model.id)?;
        }
    }

    for (id, policy) in &settings.policies {
        let is_default = id == DEFAULT_POLICY || settings.tenants.iter().any(|tenant| tenant.default_policy == *id);
        if is_default
            && !policy.categories.is_empty()
            && let Err(error) = descriptor.can_judge(policy)
        {
            writeln!(err, "warning: {} would refuse requests under the default policy {id}: {error}", model.id)?;
        }
    }
    Ok(())
}

fn check_config(file: &Path) -> Result<u8> {
    let Config { models, settings, .. } = Config::load(Some(file), &[], Keys::Required)?;
    for model in &models {
        warn_of_model(model, &settings).with_context(|| format!("cannot load {}", model.id))?;
    }

    let defined = |table: &str| -> Vec<&str> {
        let own = settings.definitions.iter().filter(|definition| definition.table() == table);
        own.map(|definition| definition.id()).collect()
    };
    let tables: [(&str, Vec<&str>); 5] = [
        ("models:", models.iter().map(|model| &*model.id).collect()),
        ("policies:", settings.policies.keys().map(String::as_str).collect()),
        ("tenants:", settings.tenants.iter().map(|tenant| &*tenant.id).collect()),
        ("aliases:", settings.aliases.iter().map(|alias| &*alias.name).collect()),
        ("cascades:", defined("cascades")),
    ];
    let optional = [("detectors:", defined("detectors")), ("pipelines:", defined("pipelines"))];

    let mut out = std::io::stdout();
    writeln!(out, "{} is valid", file.display())?;
    for (title, names) in tables.into_iter().chain(optional.into_iter().filter(|(_, names)| !names.is_empty())) {
        let names = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
        writeln!(out, "{title:9} {names}")?;
    }
    Ok(0)
}

fn print_completions(shell: clap_complete::Shell) -> Result<u8> {
    // clap panics if it cannot write, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "shieldserve", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(0)
}
