//! Judges the rows of an open file, several at a time, and hands the results over in order.

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::sync::mpsc;

use super::columns::Columns;
use super::item::Item;
use super::left_out::LeftOut;
use super::{Layout, Record, Records};
use crate::cli::client::{Client, Failure};
use crate::cli::content::Content;
use crate::server::wire::ClassifyResponse;
use crate::text::preview;

/// Where a row is. Rows and lines count from 1.
#[derive(Clone, Copy)]
pub struct Place {
    /// Its number among the rows that there are to judge.
    pub row: usize,
    pub location: Location,
}

/// Where an editor or a spreadsheet shows a row.
#[derive(Clone, Copy)]
pub enum Location {
    /// The line on which it starts.
    Line(usize),
    SheetRow(usize),
    Unknown,
}

impl Place {
    /// In a format without lines, each row counts as one.
    pub fn line(self) -> usize {
        match self.location {
            Location::Line(number) | Location::SheetRow(number) => number,
            Location::Unknown => self.row,
        }
    }

    /// Says on standard error why this row was left out.
    pub fn report(self, why: &str) {
        eprintln!("{self}: {}", preview(why, 1000));
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.location {
            Location::Line(line) => write!(out, "row {} (line {line})", self.row),
            Location::SheetRow(number) => write!(out, "row {} (row {number} of the sheet)", self.row),
            Location::Unknown => write!(out, "row {}", self.row),
        }
    }
}

pub struct Rows {
    /// The file, for messages.
    pub(super) name: String,
    pub(super) records: Records,
    pub layout: Layout,
    pub(super) columns: Columns,
    /// A hidden bar that says how far the reading has come. That runs ahead of the judging, which the user is shown.
    pub(super) position: ProgressBar,
}

struct Row {
    place: Place,
    item: Item,
    /// How far the reading had come with this row.
    position: u64,
}

impl Rows {
    /// Calls `each` on every row with its result, in order. It stops at a failure that every other row would meet too.
    pub async fn judge(
        self,
        client: &Client,
        each: impl FnMut(Place, Item, Result<ClassifyResponse, Failure>) -> Result<()>,
    ) -> Result<()> {
        let columns = self.columns.clone();
        let work = async |item: &Item, content: &Content| classify(client, item, content, &columns).await;
        self.process(client.concurrency(), work, each).await
    }

    /// As [`judge`](Self::judge), with any `work`, on up to `concurrency` rows at a time.
    pub async fn process<T>(
        self,
        concurrency: usize,
        work: impl AsyncFn(&Item, &Content) -> Result<T, Failure>,
        mut each: impl FnMut(Place, Item, Result<T, Failure>) -> Result<()>,
    ) -> Result<()> {
        let progress = self.progress_bar()?;
        let mut left_out = LeftOut::new(self.columns.clone());

        let (sender, mut receiver) = mpsc::channel(concurrency);
        let reader = tokio::task::spawn_blocking(move || self.read(&sender));
        let rows = futures_util::stream::poll_fn(|context| receiver.poll_recv(context));
        let mut judged_rows = rows.map(|row| judge_row(&work, row)).buffered(concurrency);

        let mut count = 0;
        while let Some((Row { place, item, position }, result)) = judged_rows.next().await {
            match result {
                Err(failure) if !failure.concerns_one_text() => {
                    return Err(anyhow::Error::from(failure).context(format!("stopped at {place}")));
                }
                result => progress.suspend(|| {
                    left_out.report(&item);
                    each(place, item, result)
                })?,
            }

            count += 1;
            progress.set_position(position);
            progress.set_message(format!("{count} rows"));
        }
        progress.finish_and_clear();

        reader.await??;
        ensure!(count > 0, "there is nothing to judge: the input has no rows");
        Ok(())
    }

    fn progress_bar(&self) -> Result<ProgressBar> {
        let Some(length) = self.position.length() else { return Ok(ProgressBar::new_spinner()) };
        Ok(ProgressBar::new(length).with_style(ProgressStyle::with_template("{wide_bar} {percent}% {msg} {eta}")?))
    }

    fn read(self, sender: &mpsc::Sender<Row>) -> Result<()> {
        for (record, row) in self.records.zip(1..) {
            let Record { location, fields, source } =
                record.with_context(|| format!("cannot read row {row} of {}", self.name))?;
            let item = Item::new(fields, source, &self.columns);

            let sent =
                sender.blocking_send(Row { place: Place { row, location }, item, position: self.position.position() });
            if sent.is_err() {
                bail!("nobody waits for the rows");
            }
        }
        Ok(())
    }
}

/// The reply also names the columns that were not judged.
///
/// A row may be too long only because of an answer under a guessed name. That must not hide harm in its main columns, so
/// those are then judged alone. Nothing but a plain flag can stand for the whole row.
async fn classify(
    client: &Client,
    item: &Item,
    content: &Content,
    columns: &Columns,
) -> Result<ClassifyResponse, Failure> {
    let (mut reply, left_out) = match client.classify(content).await {
        Ok(reply) => (reply, Vec::new()),
        Err(failure) => {
            let narrowed = item.narrowed(columns).filter(|_| failure.concerns_one_text());
            let Some((main, others)) = narrowed else { return Err(failure) };

            let is_plain_flag = |reply: &ClassifyResponse| !reply.is_safe && reply.findings.iter().all(Vec::is_empty);
            (client.classify(&main).await.ok().filter(is_plain_flag).ok_or(failure)?, others)
        }
    };

    reply.not_judged.extend(item.unread.iter().chain(&left_out).map(|name| preview(name, 100)));
    Ok(reply)
}

async fn judge_row<T>(
    work: &impl AsyncFn(&Item, &Content) -> Result<T, Failure>,
    row: Row,
) -> (Row, Result<T, Failure>) {
    let result = match &row.item.content {
        Ok(content) => work(&row.item, content).await,
        Err(why) => Err(Failure::new("bad_row", why.clone())),
    };
    (row, result)
}
