//! Judges the rows of an open file, several at a time, and hands the results over in order.

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use indicatif::ProgressBar;
use tokio::sync::mpsc;

use super::columns::{Columns, Item};
use super::{Layout, Record, Records};
use crate::cli::client::{Client, Failure};
use crate::server::wire::ClassifyResponse;
use crate::text::preview;

/// Where a row is: its number among the rows, and its first line. Both count from 1.
#[derive(Clone, Copy)]
pub struct Place {
    pub row: usize,
    pub line: usize,
}

impl Place {
    /// Says on standard error why this row was left out.
    pub fn report(self, why: &str) {
        eprintln!("{self}: {}", preview(why, 1000));
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "row {} (line {})", self.row, self.line)
    }
}

pub struct Rows {
    pub(super) records: Records,
    pub layout: Layout,
    pub(super) columns: Columns,
    /// A hidden bar that only counts. Reading runs ahead of judging, so `progress` follows it with a delay.
    pub(super) bytes_read: ProgressBar,
    pub(super) progress: ProgressBar,
}

struct Row {
    place: Place,
    item: Result<Item, String>,
    /// How much of the file had been read with this row.
    bytes_read: u64,
}

struct JudgedRow<T> {
    place: Place,
    item: Item,
    bytes_read: u64,
    result: Result<T, Failure>,
}

impl Rows {
    /// Calls `each` on every row with its result, in order. It stops at a failure that every other row would meet too.
    pub async fn judge(
        self,
        client: &Client,
        each: impl FnMut(Place, Item, Result<ClassifyResponse, Failure>) -> Result<()>,
    ) -> Result<()> {
        let classify = async |item: &Item| client.classify(&item.text, item.response.as_deref()).await;
        self.process(client.concurrency(), classify, each).await
    }

    /// As [`judge`](Self::judge), with any `work`, on up to `concurrency` rows at a time.
    pub async fn process<T>(
        self,
        concurrency: usize,
        work: impl AsyncFn(&Item) -> Result<T, Failure>,
        mut each: impl FnMut(Place, Item, Result<T, Failure>) -> Result<()>,
    ) -> Result<()> {
        let Self { records, columns, bytes_read, progress, .. } = self;

        let (sender, mut receiver) = mpsc::channel(concurrency);
        let reader = tokio::task::spawn_blocking(move || read_rows(records, &columns, &bytes_read, &sender));
        let rows = futures_util::stream::poll_fn(|context| receiver.poll_recv(context));
        let mut judged_rows = rows.map(|row| judge_row(&work, row)).buffered(concurrency);

        let mut count = 0;
        while let Some(JudgedRow { place, item, bytes_read, result }) = judged_rows.next().await {
            match result {
                Err(failure) if !failure.concerns_one_text() => {
                    return Err(anyhow::Error::from(failure).context(format!("stopped at {place}")));
                }
                result => progress.suspend(|| each(place, item, result))?,
            }

            count += 1;
            progress.set_position(bytes_read);
            progress.set_message(format!("{count} rows"));
        }
        progress.finish_and_clear();

        reader.await??;
        ensure!(count > 0, "there is nothing to judge: the input has no rows");
        Ok(())
    }
}

fn read_rows(records: Records, columns: &Columns, bytes_read: &ProgressBar, sender: &mpsc::Sender<Row>) -> Result<()> {
    for (record, row) in records.zip(1..) {
        let Record { line, fields, source } = record.with_context(|| format!("cannot read row {row}"))?;
        let item = fields.and_then(|fields| columns.item(fields, source));

        let sent = sender.blocking_send(Row { place: Place { row, line }, item, bytes_read: bytes_read.position() });
        if sent.is_err() {
            bail!("nobody waits for the rows");
        }
    }
    Ok(())
}

async fn judge_row<T>(work: &impl AsyncFn(&Item) -> Result<T, Failure>, row: Row) -> JudgedRow<T> {
    let Row { place, item, bytes_read } = row;
    match item {
        Ok(item) => {
            let result = work(&item).await;
            JudgedRow { place, item, bytes_read, result }
        }
        Err(why) => JudgedRow { place, item: Item::default(), bytes_read, result: Err(Failure::new("bad_row", why)) },
    }
}
