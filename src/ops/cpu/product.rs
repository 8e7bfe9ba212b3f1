//! Cuts a product into blocks that fit the caches, and shares them among threads.

use std::ops::Range;

use anyhow::Result;

use super::isa::Kind;
use super::kernel::{self, Call};
use super::memory::Aligned;
use super::panels::Panels;
use super::tiles::{CHUNK, Tiles};
use super::workers::Workers;

/// The largest task, a multiple of every kernel's height. Its sums stay in L2 while the inputs go by.
const TASK_ROWS: usize = 480;
pub const TASK_PANELS: usize = 12;
/// Keeps rows of sums out of each other's cache sets.
pub const PADDING: usize = 16;

/// One thread's room for products.
pub struct Scratch(Aligned<f32>);

impl Scratch {
    pub fn new() -> Result<Self> {
        Aligned::new(TASK_ROWS * (TASK_PANELS * CHUNK + PADDING)).map(Self)
    }
}

/// Part of a product. `rows` starts on a multiple of the kernel's height, and is computed up to the next one.
pub struct Block<'a> {
    pub tiles: &'a Tiles,
    pub rows: Range<usize>,
    pub weights: &'a Panels,
    pub panels: Range<usize>,
    /// Whether to add to the output or to overwrite it.
    pub add: bool,
}

impl Block<'_> {
    /// The block's first row and column go to the start of `out`.
    pub fn multiply(&self, out: &mut [f32], stride: usize) {
        let layout = self.tiles.layout;
        let (kernel, chunks) = (layout.kernel, layout.chunks);
        let step = chunks.div_ceil(chunks.div_ceil(self.weights.format.slice_chunks()));
        let count = |chunk: usize| step.min(chunks - chunk);
        let blocks = self.rows.len().div_ceil(kernel.height());
        for chunk in (0..chunks).step_by(step) {
            for (index, panel) in self.panels.clone().enumerate() {
                let weights = self.weights.slice(panel, chunk, count(chunk));
                let later = (chunk + step < chunks).then_some(chunk + step);
                let next_weights = match later {
                    _ if panel + 1 < self.panels.end => self.weights.slice(panel + 1, chunk, count(chunk)),
                    Some(later) => self.weights.slice(self.panels.start, later, count(later)),
                    None => &[],
                };
                for (block, row) in self.rows.clone().step_by(kernel.height()).enumerate() {
                    let next_tiles = later.map_or(&[][..], |later| self.tiles.block(row, later, count(later)));
                    let call = Call {
                        tiles: self.tiles.block(row, chunk, count(chunk)),
                        panel: weights,
                        chunks: count(chunk),
                        out: &mut out[(row - self.rows.start) * stride + index * CHUNK..],
                        stride,
                        add: self.add || chunk > 0,
                        ahead: [share(next_weights, block, blocks), share(next_tiles, index, self.panels.len())],
                    };
                    kernel::run(kernel, layout.tile_words(), self.weights.format, call);
                }
            }
        }
    }
}

/// One of `parts` runs of whole cache lines.
fn share(words: &[u32], part: usize, parts: usize) -> &[u32] {
    let size = words.len().div_ceil(16 * parts) * 16;
    &words[(part * size).min(words.len())..((part + 1) * size).min(words.len())]
}

/// Part `index` of `parts` nearly equal parts of `0..len`, cut at multiples of `unit`.
fn cut(len: usize, unit: usize, index: usize, parts: usize) -> Range<usize> {
    let edge = |index: usize| (len.div_ceil(unit) * index / parts * unit).min(len);
    edge(index)..edge(index + 1)
}

/// Multiplies the first `rows` of `tiles` by `panels` of `weights`. Calls `finish` with a row, a column and the sums
/// from there on, once for each stretch of the result. A stretch starts a multiple of `unit` panels from the first.
pub fn product(
    workers: &mut Workers<impl AsMut<Scratch> + Send>,
    tiles: &Tiles,
    rows: usize,
    weights: &Panels,
    (panels, unit): (Range<usize>, usize),
    finish: impl Fn(usize, usize, &[f32]) + Sync,
) {
    assert_eq!(tiles.layout.chunks, weights.chunks, "the two sides of a product differ in width");
    let kernel = tiles.layout.kernel;
    // Two slices of the rows share L2 with the sums, and rows in FP32 are two or three times as large.
    let (task_rows, task_panels) = match kernel.kind() {
        Kind::Amx | Kind::AmxInt8 | Kind::Avx512Bf16 | Kind::Avx512Vnni => (TASK_ROWS, 8),
        _ => (192, TASK_PANELS),
    };
    let (row_parts, units) = (rows.div_ceil(task_rows), panels.len().div_ceil(unit));
    let mut column_parts = units.div_ceil(task_panels / unit);
    while !(row_parts * column_parts).is_multiple_of(workers.count()) && column_parts < units {
        column_parts += 1;
    }
    workers.run(row_parts * column_parts, |task, scratch| {
        let Scratch(sums) = scratch.as_mut();
        let rows = cut(rows, kernel.height(), task / column_parts, row_parts);
        let part = cut(panels.len(), unit, task % column_parts, column_parts);
        let panels = panels.start + part.start..panels.start + part.end;
        let stride = panels.len() * CHUNK + PADDING;
        Block { tiles, rows: rows.clone(), weights, panels: panels.clone(), add: false }.multiply(sums, stride);
        for (row, sums) in rows.zip(sums.chunks(stride)) {
            finish(row, panels.start * CHUNK, &sums[..panels.len() * CHUNK]);
        }
    });
}
