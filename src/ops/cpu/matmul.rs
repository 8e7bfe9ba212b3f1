//! Cuts a matmul into tasks that fit the caches, and shares them among threads.
//!
//! ```text
//!                                      weights
//!                            ┌───┬───┬───┰───┬───┬───┐
//!                            │ s │   │   ┃   │   │   │  A column is a panel, and a cell is a slice
//!                            ├───┼───┼───╂───┼───┼───┤  of it. A slice stays in L1 while all rows
//!          inputs            │   │   │   ┃   │   │   │  of the task go by.
//! ┌─────────┬─────────┐      ├───┼───┴───╂───┴───┴───┤
//! │    t    │         │      │ o │       ┃           │  One kernel call adds t x s to o.
//! ├─────────┼─────────┤      ├───┘ task 0┃   task 1  │
//! │         │         │      │           ┃           │  A task's sums stay in L2 until they are
//! ┝━━━━━━━━━┿━━━━━━━━━┥      ┝━━━━━━━━━━━╋━━━━━━━━━━━┥  complete, and go straight to the next step.
//! │         │         │      │     task 2┃   task 3  │
//! └─────────┴─────────┘      └───────────┸───────────┘
//! ```

use std::ops::Range;

use anyhow::Result;

use super::isa::{Kernel, KernelKind};
use super::kernel::{self, Call};
use super::memory::{Aligned, CACHE_LINE_WORDS};
use super::panels::{self, Format, PANEL_WIDTH, Panels};
use super::tiles::Tiles;
use super::workers::Workers;

/// The size of a task. `rows` is a multiple of every kernel's height.
struct TaskSize {
    rows: usize,
    panels: usize,
}

/// Two slices of a task's rows share L2 with its sums. Rows in FP32 are two or three times as large as those in BF16,
/// so a task takes fewer of them.
const TALL_TASK: TaskSize = TaskSize { rows: 480, panels: 8 };
const WIDE_TASK: TaskSize = TaskSize { rows: 192, panels: 12 };

/// The most columns that a task computes.
pub const MAX_TASK_COLUMNS: usize = WIDE_TASK.panels * PANEL_WIDTH;

/// The distance between rows of this many sums. One cache line more keeps the rows out of each other's cache sets.
#[inline]
pub const fn padded_stride(columns: usize) -> usize {
    columns.next_multiple_of(PANEL_WIDTH) + CACHE_LINE_WORDS
}

/// One thread's working memory for matmuls.
pub struct Scratch {
    sums: Aligned<f32>,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let sums = Aligned::new(TALL_TASK.rows * padded_stride(MAX_TASK_COLUMNS))?;
        Ok(Self { sums })
    }
}

/// The part of a matmul that one thread computes at a time.
pub struct Block<'a> {
    pub inputs: &'a Tiles,
    /// These start on a multiple of the kernel's height, and are computed up to the next one.
    pub rows: Range<usize>,
    pub weights: &'a Panels,
    pub panels: Range<usize>,
    /// Whether to add to the output or to overwrite it.
    pub accumulate: bool,
}

impl Block<'_> {
    /// The block's first row and column go to the start of `out`.
    pub fn multiply(&self, out: &mut [f32], stride: usize) {
        self.multiply_from(0, out, stride);
    }

    /// As [`multiply`](Self::multiply), for inputs that go with the weights' chunks from `first_chunk` on.
    pub fn multiply_from(&self, first_chunk: usize, out: &mut [f32], stride: usize) {
        let layout = self.inputs.layout;
        let kernel = layout.kernel;
        let tile_words = layout.tile_words();
        let row_blocks = self.rows.len().div_ceil(kernel.height());

        // The slices are as few as fit in L1, and of nearly equal length.
        let slices = layout.chunks.div_ceil(self.weights.format.slice_chunks());
        let slice_chunks = layout.chunks.div_ceil(slices);
        let chunks_from = |chunk: usize| slice_chunks.min(layout.chunks - chunk);
        let mut unpacked = Vec::new();

        for chunk in (0..layout.chunks).step_by(slice_chunks) {
            let chunks = chunks_from(chunk);
            let next_slice = (chunk + slice_chunks < layout.chunks).then_some(chunk + slice_chunks);

            let tiles = self.inputs.slices(self.rows.start, chunk, chunks).take(row_blocks);
            let next_chunks = next_slice.map_or(0, chunks_from);
            let next_tiles = self.inputs.slices(self.rows.start, next_slice.unwrap_or(0), next_chunks);

            // The calls that read a slice share the work of fetching the next one.
            let tile_shares = Shares::new(next_chunks * tile_words, self.panels.len());

            for (panel_index, panel) in self.panels.clone().enumerate() {
                let weights = self.weights.slice(panel, first_chunk + chunk, chunks);
                let next_weights = if panel + 1 < self.panels.end {
                    self.weights.slice(panel + 1, first_chunk + chunk, chunks)
                } else if let Some(next) = next_slice {
                    self.weights.slice(self.panels.start, first_chunk + next, next_chunks)
                } else {
                    &[]
                };
                let weight_shares = Shares::new(next_weights.len(), row_blocks);

                let (weights, format) = if self.weights.format == Format::Mxfp4 {
                    panels::unpack(weights, &mut unpacked);
                    (&unpacked[..], Format::Bf16)
                } else {
                    (weights, self.weights.format)
                };

                for (row_block, (tiles, next_tiles)) in tiles.clone().zip(next_tiles.clone()).enumerate() {
                    let call = Call {
                        tiles,
                        panel: weights,
                        chunks,
                        out: &mut out[row_block * kernel.height() * stride + panel_index * PANEL_WIDTH..],
                        stride,
                        accumulate: self.accumulate || chunk > 0,
                        prefetch: [weight_shares.of(next_weights, row_block), tile_shares.of(next_tiles, panel_index)],
                    };
                    kernel::run(kernel, tile_words, format, call);
                }
            }
        }
    }
}

/// Cuts words into equal runs of whole cache lines.
struct Shares {
    words_each: usize,
}

impl Shares {
    fn new(words: usize, parts: usize) -> Self {
        Self { words_each: words.div_ceil(CACHE_LINE_WORDS * parts.max(1)) * CACHE_LINE_WORDS }
    }

    fn of<'a>(&self, words: &'a [u32], index: usize) -> &'a [u32] {
        let start = (index * self.words_each).min(words.len());
        let end = ((index + 1) * self.words_each).min(words.len());
        &words[start..end]
    }
}

/// Part `index` of `parts` nearly equal parts of `0..len`, cut at multiples of `unit`.
fn even_part(len: usize, unit: usize, index: usize, parts: usize) -> Range<usize> {
    let edge = |index: usize| (len.div_ceil(unit) * index / parts * unit).min(len);
    edge(index)..edge(index + 1)
}

/// The columns that a matmul computes.
pub struct Columns {
    pub panels: Range<usize>,
    /// Every task starts a multiple of this many panels from the first.
    pub alignment: usize,
}

/// How many ways the rows and the columns are cut. Each pair of parts is a task.
struct Grid {
    row_parts: usize,
    column_parts: usize,
}

impl Grid {
    fn new(kernel: Kernel, rows: usize, columns: &Columns, threads: usize) -> Self {
        let task = match kernel.kind() {
            KernelKind::Amx | KernelKind::AmxInt8 | KernelKind::Avx512Bf16 | KernelKind::Avx512Vnni => TALL_TASK,
            _ => WIDE_TASK,
        };
        let row_parts = rows.div_ceil(task.rows);
        let most_column_parts = columns.panels.len().div_ceil(columns.alignment);
        let mut column_parts = most_column_parts.div_ceil(task.panels / columns.alignment);

        // The columns are cut finer until every thread has as many tasks as the others.
        while !(row_parts * column_parts).is_multiple_of(threads) && column_parts < most_column_parts {
            column_parts += 1;
        }
        Self { row_parts, column_parts }
    }
}

/// Multiplies the first `rows` of `inputs` by some `columns` of `weights`.
///
/// Calls `finish` with a row, a column and the sums from there on, once for each stretch of the result.
pub fn matmul(
    workers: &mut Workers<impl AsMut<Scratch> + Send>,
    inputs: &Tiles,
    rows: usize,
    weights: &Panels,
    columns: Columns,
    finish: impl Fn(usize, usize, &mut [f32]) + Sync,
) {
    assert_eq!(inputs.layout.chunks, weights.chunks, "the two sides of a matmul differ in width");
    let kernel = inputs.layout.kernel;
    let Grid { row_parts, column_parts } = Grid::new(kernel, rows, &columns, workers.count());

    workers.run(row_parts * column_parts, |task, scratch| {
        let rows = even_part(rows, kernel.height(), task / column_parts, row_parts);
        let part = even_part(columns.panels.len(), columns.alignment, task % column_parts, column_parts);
        let panels = columns.panels.start + part.start..columns.panels.start + part.end;

        let first_column = panels.start * PANEL_WIDTH;
        let width = panels.len() * PANEL_WIDTH;
        let stride = padded_stride(width);

        let sums = &mut scratch.as_mut().sums;
        let block = Block { inputs, rows: rows.clone(), weights, panels, accumulate: false };
        block.multiply(sums, stride);

        for (row, sums) in rows.zip(sums.chunks_mut(stride)) {
            finish(row, first_column, &mut sums[..width]);
        }
    });
}
