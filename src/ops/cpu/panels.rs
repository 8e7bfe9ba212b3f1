//! The right side of a matmul: weights, keys or values, packed for the kernels.
//!
//! A matrix is cut into panels of 32 outputs, and a panel into chunks of inputs. A chunk is a run of lines, and a line
//! has one 32-bit word for each output. So a kernel reads a panel from start to end, in whole registers.
//!
//! ```text
//! matrix  │ panel 0: outputs 0..32        │ panel 1: outputs 32..64       │ ...
//! panel   │ chunk 0 │ chunk 1 │ ...       │
//! chunk   │ line 0 │ line 1 │ ...
//! line    │ output 0 │ output 1 │ ... │ output 31 │
//!
//! The word of one output, in each line of a chunk (wN is its weight for input N):
//!
//!          line 0        line 1             line 15        line 31       line 32
//! F32    │ w0          │ w1          │ ... │ w15     │ ... │ w31       │
//! Bf16   │ w0 w1       │ w2 w3       │ ... │ w30 w31 │
//! Int8   │ w0 w1 w2 w3 │ w4 w5 w6 w7 │ ...             ... │ w124..128 │ scale │
//!
//!          line 0        line 3        line 4
//! Mxfp4  │ w0..8 │ ... │ w24..32     │ scale │
//! ```
//!
//! The last panel and the last chunk are filled up with zeros.

use std::borrow::Cow;

use anyhow::Result;
use rayon::prelude::*;

use super::memory::{Aligned, WORD_BYTES};
use super::tiles::CHUNK_DEPTH;
use super::vector::{BF16_MASK, BF16_SHIFT, vectorised};
use super::{bounded, int8};
use crate::checkpoint::{Weight, mxfp4};

/// The outputs in a panel, and so the words in a line.
pub const PANEL_WIDTH: usize = 32;
/// Weights are transposed in squares of this many words a side.
pub const SQUARE: usize = 8;
pub const SQUARE_ROW_BYTES: usize = SQUARE * WORD_BYTES;

/// The type of the values in a panel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    F32,
    Bf16,
    /// A chunk is one block of each output, and a line of their scales.
    Int8,
    /// The same, with [`bounded`] blocks.
    BoundedInt8,
    /// A chunk is one block of each output, and a line of their scales. The kernels get it [unpacked](unpack) to BF16.
    Mxfp4,
}

/// The lines of a chunk of MXFP4 that hold its values.
const MXFP4_LINES: usize = mxfp4::BLOCK_BYTES / WORD_BYTES;
const _: () = assert!(mxfp4::BLOCK == CHUNK_DEPTH);

impl Format {
    /// The inputs in a chunk.
    pub const fn depth(self) -> usize {
        match self {
            Self::F32 | Self::Bf16 | Self::Mxfp4 => CHUNK_DEPTH,
            Self::Int8 | Self::BoundedInt8 => int8::BLOCK,
        }
    }

    /// The lines of a chunk.
    pub const fn lines(self) -> usize {
        match self {
            Self::F32 => CHUNK_DEPTH,
            Self::Bf16 => CHUNK_DEPTH / 2,
            Self::Mxfp4 => MXFP4_LINES + 1,
            Self::Int8 | Self::BoundedInt8 => int8::PANEL_LINES,
        }
    }

    pub const fn chunk_words(self) -> usize {
        self.lines() * PANEL_WIDTH
    }

    /// The most chunks in a slice of a panel, which stays in L1 while the rows go by.
    pub const fn slice_chunks(self) -> usize {
        match self {
            Self::F32 => 6,
            Self::Bf16 | Self::Mxfp4 => 12,
            Self::Int8 | Self::BoundedInt8 => int8::SLICE_BLOCKS,
        }
    }

    /// The size of this many values.
    pub const fn bytes(self, values: usize) -> usize {
        values * WORD_BYTES * self.lines() / self.depth()
    }
}

/// The weights of one output, as a checkpoint stores them.
#[derive(Clone, Copy)]
struct SourceRow<'a> {
    matrix: &'a Weight,
    row: usize,
}

impl<'a> SourceRow<'a> {
    /// The output's word of each line, one after another.
    fn encode(self, format: Format) -> Cow<'a, [u8]> {
        let row = self.row..self.row + 1;
        match format {
            Format::Bf16 => self.matrix.bf16_bytes(row),
            Format::F32 => bytemuck::cast_slice(&self.matrix.to_f32(row)).to_vec().into(),
            Format::Int8 => int8::quantise_weights(self.matrix.to_f32(row)).into(),
            Format::BoundedInt8 => bounded::quantise_weights(self.matrix.to_f32(row)).into(),
            Format::Mxfp4 => {
                let (blocks, exponents) = self.matrix.mxfp4(row).expect("only packed weights get this format");
                let mut bytes = Vec::new();
                for (block, &exponent) in blocks.chunks(mxfp4::BLOCK_BYTES).zip(exponents) {
                    bytes.extend(block);
                    bytes.extend(mxfp4::scale(exponent).to_le_bytes());
                }
                bytes.into()
            }
        }
    }
}

/// A packed matrix.
pub struct Panels {
    words: Aligned<u32>,
    pub format: Format,
    /// The chunks in each panel.
    pub chunks: usize,
    /// The outputs of a plain matrix, or those of each half of a gated one.
    pub outputs: usize,
}

impl Panels {
    /// A matrix of zeros.
    pub fn new(format: Format, outputs: usize, inputs: usize) -> Result<Self> {
        let panels = outputs.div_ceil(PANEL_WIDTH);
        let chunks = inputs.div_ceil(format.depth());
        let words = Aligned::new(panels * chunks * format.chunk_words())?;
        Ok(Self { words, format, chunks, outputs })
    }

    /// The rows of `parts`, one after another.
    pub fn stacked(format: Format, parts: &[Weight]) -> Result<Self> {
        let mut rows = Vec::new();
        for matrix in parts {
            rows.extend((0..matrix.rows).map(|row| Some(SourceRow { matrix, row })));
        }
        Self::pack(format, parts, &rows)
    }

    /// Panels of `gate` and of `up` in turn, so that one task has both factors of its outputs.
    pub fn gated(format: Format, gate: &Weight, up: &Weight) -> Result<Self> {
        let parts = [gate.clone(), up.clone()];

        let mut rows = Vec::new();
        for first in (0..gate.rows).step_by(PANEL_WIDTH) {
            for matrix in &parts {
                for row in first..first + PANEL_WIDTH {
                    rows.push((row < matrix.rows).then_some(SourceRow { matrix, row }));
                }
            }
        }

        let panels = Self::pack(format, &parts, &rows)?;
        Ok(Self { outputs: gate.rows, ..panels })
    }

    /// Packs `rows`, and then releases the memory of the `parts` that they are in. A missing row is zeros.
    fn pack(format: Format, parts: &[Weight], rows: &[Option<SourceRow>]) -> Result<Self> {
        let mut panels = Self::new(format, rows.len(), parts[0].columns)?;
        let panel_words = panels.chunks * format.chunk_words();

        panels.words.par_chunks_mut(panel_words).zip(rows.par_chunks(PANEL_WIDTH)).for_each(|(panel, rows)| {
            let encoded: Vec<_> =
                rows.iter().map(|row| row.map(|row| row.encode(format)).unwrap_or_default()).collect();
            let outputs = std::array::from_fn(|output| encoded.get(output).map_or(&[][..], |row| row));
            transpose(&outputs, panel);
        });

        for part in parts {
            part.release(0..part.rows);
        }
        Ok(panels)
    }

    /// Fills as many panels as `outputs` need. `encoded` gives each output's weights, already in the right format.
    pub fn fill<'a>(&mut self, outputs: usize, encoded: impl Fn(usize) -> &'a [u8]) {
        for first in (0..outputs).step_by(PANEL_WIDTH) {
            let rows = std::array::from_fn(|index| {
                let output = first + index;
                if output < outputs { encoded(output) } else { &[][..] }
            });
            transpose(&rows, self.panel_mut(first / PANEL_WIDTH));
        }
    }

    /// `count` chunks of a panel, from `chunk`.
    pub fn slice(&self, panel: usize, chunk: usize, count: usize) -> &[u32] {
        let chunk_words = self.format.chunk_words();
        &self.words[(panel * self.chunks + chunk) * chunk_words..][..count * chunk_words]
    }

    pub fn panel_mut(&mut self, panel: usize) -> &mut [u32] {
        let panel_words = self.chunks * self.format.chunk_words();
        &mut self.words[panel * panel_words..][..panel_words]
    }
}

/// Fills a panel from each output's encoded weights. Where a row is short or empty, the words are zero.
fn transpose(rows: &[&[u8]; PANEL_WIDTH], panel: &mut [u32]) {
    for (line_group, lines) in panel.chunks_mut(SQUARE * PANEL_WIDTH).enumerate() {
        for (row_group, rows) in rows.as_chunks::<SQUARE>().0.iter().enumerate() {
            let remaining = |row: usize| rows[row].get(SQUARE_ROW_BYTES * line_group..).unwrap_or_default();

            // A whole square is transposed in registers.
            #[cfg(target_arch = "x86_64")]
            if super::isa::Isa::get().avx2
                && lines.len() == SQUARE * PANEL_WIDTH
                && (0..SQUARE).all(|row| remaining(row).len() >= SQUARE_ROW_BYTES)
            {
                let square = std::array::from_fn(|row| remaining(row).first_chunk().expect("checked above"));
                // SAFETY: the CPU has AVX2.
                unsafe { super::x86::transpose(square, &mut lines[row_group * SQUARE..]) };
                continue;
            }

            for row in 0..SQUARE {
                let words = remaining(row).as_chunks().0;
                for (line, out) in lines.chunks_mut(PANEL_WIDTH).enumerate() {
                    out[row_group * SQUARE + row] = words.get(line).map_or(0, |&word| u32::from_le_bytes(word));
                }
            }
        }
    }
}

vectorised! {
    /// Sets `unpacked` to some chunks of a panel of MXFP4, in BF16. That holds their values exactly.
    pub fn unpack(packed: &[u32], unpacked: &mut Vec<u32>) {
        let chunks = packed.as_chunks::<PANEL_WIDTH>().0.as_chunks::<{ MXFP4_LINES + 1 }>().0;
        unpacked.resize(chunks.len() * Format::Bf16.chunk_words(), 0);
        let mut lines = unpacked.as_chunks_mut::<PANEL_WIDTH>().0.iter_mut();

        for [packed_lines @ .., scales] in chunks {
            for words in packed_lines {
                // A byte has the two values that make one word of BF16.
                for (byte, line) in lines.by_ref().take(WORD_BYTES).enumerate() {
                    for output in 0..PANEL_WIDTH {
                        let pair = words[output] >> (8 * byte);
                        let scaled = |bits| (mxfp4::value(bits) * f32::from_bits(scales[output])).to_bits();
                        line[output] = scaled(pair) >> BF16_SHIFT | scaled(pair >> 4) & BF16_MASK;
                    }
                }
            }
        }
    }

    /// Writes one line of BF16 words from two inputs' weights.
    pub fn interleave(first: &[u16], second: &[u16], line: &mut [u32]) {
        for ((word, &first), &second) in line.iter_mut().zip(first).zip(second) {
            *word = u32::from(first) | (u32::from(second) << BF16_SHIFT);
        }
    }
}
