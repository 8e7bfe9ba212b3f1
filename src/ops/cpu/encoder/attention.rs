//! DeBERTa's attention. A score is query x key + query x the key of their distance + the query of that distance x key.

use std::ops::Range;

use anyhow::Result;

use super::Shape;
use crate::ops::cpu::isa::Kernel;
use crate::ops::cpu::memory::{Aligned, Disjoint};
use crate::ops::cpu::panels::{self, Format, Panels};
use crate::ops::cpu::product::{Block, PADDING};
use crate::ops::cpu::tiles::{CHUNK, Tiles};
use crate::ops::cpu::vector;

/// The queries taken at a time, a multiple of every FP32 kernel's height.
const QUERIES: usize = 48;

fn stride(columns: usize) -> usize {
    columns.next_multiple_of(CHUNK) + PADDING
}

/// One head's part of a layer's table of relative positions.
pub struct Positions {
    queries: Tiles,
    keys: Panels,
}

impl Positions {
    pub fn new(kernel: Kernel, shape: &Shape, head: usize, queries: &[f32], keys: &[f32]) -> Result<Self> {
        let (size, rows) = (shape.width / shape.heads, keys.len() / shape.width);
        let own = |row: usize| row * shape.width + head * size..row * shape.width + (head + 1) * size;
        let mut positions =
            Self { queries: Tiles::new(kernel, rows, size)?, keys: Panels::new(Format::F32, rows, size)? };
        let writer = positions.queries.writer(kernel, size);
        // SAFETY: no other thread has these tiles yet.
        (0..rows).for_each(|row| unsafe { writer.store(row, 0, &queries[own(row)]) });
        panels::fill(&mut positions.keys, rows, |row| bytemuck::cast_slice(&keys[own(row)]));
        Ok(positions)
    }
}

/// One head of one sequence.
pub struct Task {
    pub rows: Range<usize>,
    /// How many of its first tokens need a result, and the row where those start.
    pub queries: usize,
    pub out: usize,
    pub head: usize,
}

/// One thread's room.
pub struct Scratch {
    queries: Tiles,
    keys: Panels,
    values: Panels,
    scores: Aligned<f32>,
    /// By query and row of the table; by row of the table and key.
    to_position: Aligned<f32>,
    from_position: Aligned<f32>,
    weights: Tiles,
    sums: Aligned<f32>,
}

impl Scratch {
    pub fn new(kernel: Kernel, shape: &Shape, table_rows: usize) -> Result<Self> {
        let (size, window) = (shape.width / shape.heads, shape.window);
        Ok(Self {
            queries: Tiles::new(kernel, QUERIES, size)?,
            keys: Panels::new(Format::F32, window, size)?,
            values: Panels::new(Format::F32, size, window)?,
            scores: Aligned::new(QUERIES * stride(window))?,
            to_position: Aligned::new(QUERIES * stride(table_rows))?,
            from_position: Aligned::new(table_rows.next_multiple_of(kernel.height()) * stride(window))?,
            weights: Tiles::new(kernel, QUERIES, window)?,
            sums: Aligned::new(QUERIES * stride(size))?,
        })
    }

    /// # Safety
    /// No other thread may use the task's head in its rows of `out`.
    pub unsafe fn attend(
        &mut self,
        shape: &Shape,
        task: &Task,
        qkv: &[f32],
        positions: &Positions,
        out: &Disjoint<f32>,
    ) {
        let Self { queries, keys, values, scores, to_position, from_position, weights, sums } = self;
        let (size, len, kernel) = (shape.width / shape.heads, task.rows.len(), queries.layout.kernel);
        let part = |which: usize, token: usize| {
            &qkv[((task.rows.start + token) * 3 + which) * shape.width + task.head * size..][..size]
        };
        // A query's row of the table for each key. They only ever fall.
        let table_rows = |query: usize| &shape.positions[shape.window - 1 - query..][..len];
        let (padded, key_stride) = (len.next_multiple_of(CHUNK), stride(len));
        panels::fill(keys, len, |token| bytemuck::cast_slice(part(1, token)));
        for first in (0..size).step_by(CHUNK) {
            let (panel, count) = (values.panel_mut(first / CHUNK), CHUNK.min(size - first));
            for (token, line) in panel.chunks_mut(CHUNK).take(len).enumerate() {
                line[..count].copy_from_slice(bytemuck::cast_slice(&part(2, token)[first..][..count]));
            }
            // These keys have no weight, but zero times a stale NaN is NaN.
            panel[len * CHUNK..padded * CHUNK].fill(0);
        }
        let lowest = table_rows(0)[len - 1] / kernel.height() * kernel.height();
        let rows = lowest..table_rows(task.queries - 1)[0] + 1;
        Block { tiles: &positions.queries, rows, weights: keys, panels: 0..padded / CHUNK, add: false }
            .multiply(from_position, key_stride);

        for first in (0..task.queries).step_by(QUERIES) {
            let (count, writer) = (QUERIES.min(task.queries - first), queries.writer(kernel, size));
            // SAFETY: the tiles are this thread's own.
            (0..count).for_each(|index| unsafe { writer.store(index, 0, part(0, first + index)) });
            Block { tiles: queries, rows: 0..count, weights: keys, panels: 0..padded / CHUNK, add: false }
                .multiply(scores, key_stride);
            let panels = table_rows(first)[len - 1] / CHUNK..table_rows(first + count - 1)[0] / CHUNK + 1;
            let (skipped, table_stride) = (panels.start * CHUNK, stride(panels.len() * CHUNK));
            Block { tiles: queries, rows: 0..count, weights: &positions.keys, panels, add: false }
                .multiply(to_position, table_stride);
            let (writer, mut totals, from_position) =
                (weights.writer(kernel, padded), [0.0; QUERIES], &**from_position);
            for (index, scores) in scores.chunks_mut(key_stride).take(count).enumerate() {
                let (scores, to_position) = (&mut scores[..padded], &to_position[index * table_stride..]);
                for (key, (score, &row)) in scores.iter_mut().zip(table_rows(first + index)).enumerate() {
                    *score += to_position[row - skipped] + from_position[(row - lowest) * key_stride + key];
                }
                vector::cap_scores(scores, (3.0 * size as f32).powf(-0.5), None);
                scores[len..].fill(f32::NEG_INFINITY);
                totals[index] = vector::soften(scores, &mut { f32::MIN });
                // SAFETY: the tiles are this thread's own.
                unsafe { writer.store(index, 0, scores) };
            }
            Block { tiles: weights, rows: 0..count, weights: values, panels: 0..size.div_ceil(CHUNK), add: false }
                .multiply(sums, stride(size));
            for (index, sums) in sums.chunks(stride(size)).take(count).enumerate() {
                // SAFETY: by the caller's promise.
                let out = unsafe { out.part((task.out + first + index) * shape.width + task.head * size, size) };
                out.copy_from_slice(&sums[..size]);
                vector::scale(out, 1.0 / totals[index]);
            }
        }
    }
}
