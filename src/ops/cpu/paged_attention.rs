//! Causal attention over the KV pool, a block of keys at a time, with an online softmax.
//!
//! A task has some tokens of one segment, and the query heads that share one KV head. Each token and head is one row:
//!
//! ```text
//!                    keys 0..128   keys 128..256
//!                  ┌─────────────┬─────────────┐     For each block of keys:
//! token 0, head 0  │ ########### │ ####        │       pack its keys and values as panels,
//! token 0, head 1  │ ########### │ ####        │       scores  = queries x keys,
//! token 1, head 0  │ ########### │ #####       │       weights = 2^(scores - highest so far),
//! token 1, head 1  │ ########### │ #####       │       sums   += weights x values.
//!                  └─────────────┴─────────────┘     At the end, divide by the total weight.
//! ```
//!
//! Both matmuls use the same kernels as the layers' weights do.

use std::cmp::Reverse;
use std::f32::consts::LOG2_E;
use std::ops::Range;

use anyhow::Result;

use super::kv_pool::KvPool;
use super::matmul::{Block, padded_stride};
use super::memory::{Aligned, Disjoint};
use super::panels::{self, Format, PANEL_WIDTH, Panels};
use super::plan::MatmulPlan;
use super::tiles::{CHUNK_DEPTH, Tiles};
use super::vector;
use super::workers::Workers;
use crate::batch::Segment;
use crate::ops::{ModelConfig, Rows};

/// The most queries in a task, counting each head of a group.
const TASK_QUERIES: usize = 384;
/// The keys taken at a time.
const BLOCK_KEYS: usize = 128;
const SCORE_STRIDE: usize = padded_stride(BLOCK_KEYS);
/// Earlier sums are scaled down by no more than this power of two, which keeps the factor from being subnormal.
const MIN_RESCALE_EXPONENT: f32 = -100.0;

/// The state of one query's online softmax.
#[derive(Clone, Copy)]
struct Softmax {
    /// The highest score so far.
    max: f32,
    /// The sum of the weights so far, relative to `max`.
    total: f32,
}

/// One thread's working memory for attention.
pub struct Scratch {
    queries: Tiles,
    keys: Panels,
    scores: Aligned<f32>,
    /// The scores after the softmax, before they are divided by their total.
    weights: Tiles,
    values: Panels,
    /// Each query's weighted sum of the values so far.
    sums: Aligned<f32>,
    softmax: Vec<Softmax>,
    /// A value of `head_dim` zeros, in either format.
    zeros: Vec<u32>,
}

impl Scratch {
    pub fn new(plan: MatmulPlan, config: &ModelConfig) -> Result<Self> {
        let MatmulPlan { kernel, format } = plan;
        let head_dim = config.head_dim;
        let rows = TASK_QUERIES.max(config.group()).next_multiple_of(kernel.height());

        Ok(Self {
            queries: Tiles::new(kernel, rows, head_dim)?,
            keys: Panels::new(format, BLOCK_KEYS, head_dim)?,
            scores: Aligned::new(rows * SCORE_STRIDE)?,
            weights: Tiles::new(kernel, rows, BLOCK_KEYS)?,
            values: Panels::new(format, head_dim, BLOCK_KEYS)?,
            sums: Aligned::new(rows * padded_stride(head_dim))?,
            softmax: Vec::with_capacity(rows),
            zeros: vec![0; head_dim],
        })
    }

    fn pack_keys<'a>(&mut self, pages: &[u32], key_of: impl Fn(u32) -> &'a [u8]) {
        self.keys.fill(pages.len(), |index| key_of(pages[index]));
    }

    /// Here the tokens are the matmul's inputs, so a line of a panel is part of one value in FP32, or of two in BF16.
    fn pack_values<'a>(&mut self, pages: &[u32], value_of: impl Fn(u32) -> &'a [u8]) {
        let format = self.values.format;
        let head_dim = self.zeros.len();

        // Past the last page come zeros. Those keys have no weight, but zero times a stale NaN is NaN.
        let zeros = bytemuck::cast_slice(&self.zeros);
        let value = |index: usize| pages.get(index).map_or(zeros, |&page| value_of(page));

        for line in 0..pages.len().div_ceil(CHUNK_DEPTH) * format.lines() {
            let inputs = if format == Format::F32 { [value(line); 2] } else { [value(2 * line), value(2 * line + 1)] };

            for start in (0..head_dim).step_by(PANEL_WIDTH) {
                let columns = start..head_dim.min(start + PANEL_WIDTH);
                let out = &mut self.values.panel_mut(start / PANEL_WIDTH)[line * PANEL_WIDTH..][..columns.len()];
                if format == Format::F32 {
                    out.copy_from_slice(&bytemuck::cast_slice(inputs[0])[columns]);
                } else {
                    let [first, second] = inputs.map(|input| &bytemuck::cast_slice(input)[columns.clone()]);
                    panels::interleave(first, second, out);
                }
            }
        }
    }
}

/// Some of a segment's tokens, for the query heads that share one KV head.
struct Task {
    segment: Segment,
    tokens: Range<usize>,
    kv_head: usize,
}

impl Task {
    /// Where its tokens are in their prompt.
    #[inline]
    fn positions(&self) -> Range<usize> {
        let segment_start = self.segment.context - self.segment.len;
        segment_start + self.tokens.start..segment_start + self.tokens.end
    }
}

/// Cuts each segment into tasks of nearly equal size. The longest come first, so that the threads end together.
fn plan_tasks(segments: &[Segment], config: &ModelConfig) -> Vec<Task> {
    let most_tokens = (TASK_QUERIES / config.group()).max(1);

    let mut tasks = Vec::new();
    for &segment in segments {
        let parts = segment.len.div_ceil(most_tokens);
        let part_len = segment.len.div_ceil(parts);
        for start in (0..segment.len).step_by(part_len) {
            let tokens = start..segment.len.min(start + part_len);
            tasks.extend((0..config.num_kv_heads).map(|kv_head| Task { segment, tokens: tokens.clone(), kv_head }));
        }
    }

    tasks.sort_by_key(|task| Reverse(task.tokens.len() * task.positions().end));
    tasks
}

/// One layer's attention.
pub(super) struct Step<'a> {
    pub config: &'a ModelConfig,
    pub pool: &'a KvPool,
    pub layer: usize,
    pub window: Option<usize>,
    pub sinks: Option<&'a [f32]>,
}

/// Replaces the queries in `qkv` with attention's result.
pub(super) fn attend(workers: &mut Workers<super::Scratch>, step: &Step, qkv: &mut [f32], rows: Rows) {
    let &Step { config, pool, layer, window, sinks } = step;
    let tasks = plan_tasks(rows.segments(), config);
    let attention = Attention {
        config,
        pool,
        page_table: &rows.pass().table,
        qkv: Disjoint::new(qkv),
        layer,
        window: window.unwrap_or(usize::MAX),
        sinks,
        group: config.group(),
        scale: config.query_pre_attn_scalar.powf(-0.5),
    };

    workers.run(tasks.len(), |task, scratch| {
        // SAFETY: each task runs once, and no two have the same tokens and KV head.
        unsafe { attention.run(&tasks[task], &mut scratch.paged_attention) };
    });
}

/// What all tasks of one layer's attention share.
struct Attention<'a> {
    config: &'a ModelConfig,
    pool: &'a KvPool,
    page_table: &'a [u32],
    qkv: Disjoint<'a, f32>,
    layer: usize,
    /// How many keys a query sees, itself included.
    window: usize,
    sinks: Option<&'a [f32]>,
    /// The query heads for each KV head.
    group: usize,
    scale: f32,
}

/// One block of keys, and the queries of a task that meet it.
struct KeyBlock {
    /// Where the keys are in their prompt.
    keys: Range<usize>,
    queries: Range<usize>,
    /// The position of the task's first token.
    first_position: usize,
    /// Whether an earlier block has left sums to add to.
    accumulate: bool,
}

impl Attention<'_> {
    /// # Safety
    /// No other thread may run a task that has the same KV head and any of the same tokens.
    #[inline(always)]
    unsafe fn run(&self, task: &Task, scratch: &mut Scratch) {
        let head_dim = self.config.head_dim;
        let kernel = scratch.queries.layout.kernel;
        let query_count = task.tokens.len() * self.group;
        let query = |index: usize| {
            let row = task.segment.row + task.tokens.start + index / self.group;
            let head = task.kv_head * self.group + index % self.group;
            // SAFETY: the caller has this token and head to itself, and each use below ends before the next begins.
            unsafe { self.qkv.part(row * self.config.qkv_width() + head * head_dim, head_dim) }
        };

        let writer = scratch.queries.writer(kernel, head_dim);
        for index in 0..query_count {
            // SAFETY: the tiles are this thread's own.
            unsafe { writer.store(index, 0, query(index)) };
        }
        scratch.softmax.clear();
        scratch.softmax.resize(query_count, Softmax { max: f32::MIN, total: 0.0 });

        let positions = task.positions();
        let oldest_key = (positions.start + 1).saturating_sub(self.window);
        for start in (oldest_key..positions.end).step_by(BLOCK_KEYS) {
            // Queries that come before these keys see none of them, and are skipped in whole tiles.
            let earlier_queries = start.saturating_sub(positions.start) * self.group;
            let block = KeyBlock {
                keys: start..positions.end.min(start + BLOCK_KEYS),
                queries: earlier_queries / kernel.height() * kernel.height()..query_count,
                first_position: positions.start,
                accumulate: start > oldest_key,
            };
            self.add_block(task, &block, scratch);
        }

        let sums = scratch.sums.chunks_mut(padded_stride(head_dim));
        for (index, (sums, softmax)) in sums.zip(&scratch.softmax).enumerate() {
            let head = task.kv_head * self.group + index % self.group;
            let sink_weight = self.sinks.map_or(0.0, |sinks| (sinks[head] * LOG2_E - softmax.max).exp2());
            vector::scale(&mut sums[..head_dim], 1.0 / (softmax.total + sink_weight));
            query(index).copy_from_slice(&sums[..head_dim]);
        }
    }

    /// Adds the weighted values of one block of keys to the sums.
    #[inline(always)]
    fn add_block(&self, task: &Task, block: &KeyBlock, scratch: &mut Scratch) {
        let pages = &self.page_table[task.segment.table..][block.keys.clone()];
        scratch.pack_keys(pages, |page| self.pool.key(self.layer, task.kv_head, page));
        scratch.pack_values(pages, |page| self.pool.value(self.layer, task.kv_head, page));

        let queries_by_keys = Block {
            inputs: &scratch.queries,
            rows: block.queries.clone(),
            weights: &scratch.keys,
            panels: 0..pages.len().div_ceil(PANEL_WIDTH),
            accumulate: false,
        };
        queries_by_keys.multiply(&mut scratch.scores, SCORE_STRIDE);

        self.scores_to_weights(block, scratch);

        let sum_stride = padded_stride(self.config.head_dim);
        let weights_by_values = Block {
            inputs: &scratch.weights,
            rows: block.queries.clone(),
            weights: &scratch.values,
            panels: 0..self.config.head_dim.div_ceil(PANEL_WIDTH),
            accumulate: block.accumulate,
        };
        weights_by_values.multiply(&mut scratch.sums[block.queries.start * sum_stride..], sum_stride);
    }

    /// Masks a block's scores, and takes each query's softmax one step further.
    #[inline(always)]
    fn scores_to_weights(&self, block: &KeyBlock, scratch: &mut Scratch) {
        let Scratch { queries, scores, weights, sums, softmax, .. } = scratch;
        let head_dim = self.config.head_dim;
        let sum_stride = padded_stride(head_dim);
        let padded_keys = block.keys.len().next_multiple_of(PANEL_WIDTH);
        let column_of = |key: usize| key.saturating_sub(block.keys.start).min(block.keys.len());
        let writer = weights.writer(queries.layout.kernel, padded_keys);

        for (index, scores) in block.queries.clone().zip(scores.chunks_mut(SCORE_STRIDE)) {
            let scores = &mut scores[..padded_keys];
            let position = block.first_position + index / self.group;
            let visible = column_of((position + 1).saturating_sub(self.window))..column_of(position + 1);

            // Whole panels of later keys get a weight of zero without going through the softmax.
            let (live, later) = scores.split_at_mut(visible.end.next_multiple_of(PANEL_WIDTH));
            vector::scale_scores(live, self.scale, self.config.attn_softcap);
            live[..visible.start].fill(f32::NEG_INFINITY);
            live[visible.end..].fill(f32::NEG_INFINITY);
            later.fill(0.0);

            let Softmax { max, total } = &mut softmax[index];
            let old_max = *max;
            let block_total = vector::softmax_step(live, max);

            // What earlier blocks added is relative to the old maximum.
            if *max > old_max && block.accumulate {
                let rescale = (old_max - *max).max(MIN_RESCALE_EXPONENT).exp2();
                *total *= rescale;
                vector::scale(&mut sums[index * sum_stride..][..head_dim], rescale);
            }
            *total += block_total;

            // SAFETY: the tiles are this thread's own.
            unsafe { writer.store(index, 0, scores) };
        }
    }
}
