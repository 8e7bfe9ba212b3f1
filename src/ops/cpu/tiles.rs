//! The left side of a product: activations, in the order and type that the kernel reads.
//!
//! The order is: block of `Kernel::height` rows, chunk of columns, plane, row. Steps write their results straight
//! into it, so nothing is packed in a pass of its own.

use anyhow::Result;

use super::int8;
use super::isa::{Kernel, Kind};
use super::memory::{Aligned, Disjoint};
use super::vector::{round_bits, vectorised};

/// Columns to a chunk, but for INT8, and outputs to a panel.
pub const CHUNK: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    F32,
    Bf16,
    /// Three BF16 planes that add up to the FP32 value.
    Split,
    /// A block for each row, and then each row's `Operands::notes`.
    Int8,
}

#[derive(Clone, Copy)]
pub struct Layout {
    pub kernel: Kernel,
    encoding: Encoding,
    pub chunks: usize,
}

impl Layout {
    fn new(kernel: Kernel, width: usize) -> Self {
        let encoding = match kernel.kind() {
            Kind::Portable | Kind::Avx2 | Kind::Avx512 => Encoding::F32,
            Kind::Avx512Bf16 | Kind::Amx => Encoding::Bf16,
            Kind::AmxExact => Encoding::Split,
            Kind::PortableInt8 | Kind::Avx2Int8 | Kind::Avx512Vnni | Kind::AmxInt8 => Encoding::Int8,
        };
        let layout = Self { kernel, encoding, chunks: 0 };
        Self { chunks: width.div_ceil(layout.depth()), ..layout }
    }

    /// The columns in a chunk.
    pub fn depth(self) -> usize {
        if self.encoding == Encoding::Int8 { int8::BLOCK } else { CHUNK }
    }

    /// The planes, and the 32-bit words of one row's chunk in each.
    fn shape(self) -> (usize, usize) {
        match self.encoding {
            Encoding::F32 => (1, 32),
            Encoding::Bf16 => (1, 16),
            Encoding::Split => (3, 16),
            Encoding::Int8 => (1, int8::WORDS),
        }
    }

    /// The words of one block's chunk.
    pub fn tile_words(self) -> usize {
        let notes = if self.encoding == Encoding::Int8 { 2 } else { 0 };
        (self.shape().0 * self.shape().1 + notes) * self.kernel.height()
    }

    fn offset(self, row: usize, chunk: usize) -> usize {
        let height = self.kernel.height();
        (row / height * self.chunks + chunk) * self.tile_words() + row % height * self.shape().1
    }

    fn notes(self, row: usize, chunk: usize) -> usize {
        let height = self.kernel.height();
        self.offset(row - row % height, chunk) + height * int8::WORDS + 2 * (row % height)
    }
}

pub struct Tiles {
    words: Aligned<u32>,
    pub layout: Layout,
}

impl Tiles {
    pub fn bytes(kernel: Kernel, rows: usize, width: usize) -> usize {
        4 * Layout::new(kernel, width).offset(rows.next_multiple_of(kernel.height()), 0)
    }

    pub fn new(kernel: Kernel, rows: usize, width: usize) -> Result<Self> {
        Self::with_bytes(kernel, Self::bytes(kernel, rows, width))
    }

    pub fn with_bytes(kernel: Kernel, bytes: usize) -> Result<Self> {
        Ok(Self { words: Aligned::new(bytes / 4)?, layout: Layout::new(kernel, 0) })
    }

    /// Starts over with rows of `width` for `kernel`.
    pub fn writer(&mut self, kernel: Kernel, width: usize) -> Writer<'_> {
        self.layout = Layout::new(kernel, width);
        Writer { words: Disjoint::new(&mut self.words), layout: self.layout }
    }

    /// The tiles of the block that starts at `row`, for `count` chunks from `chunk`.
    pub fn block(&self, row: usize, chunk: usize, count: usize) -> &[u32] {
        &self.words[self.layout.offset(row, chunk)..][..count * self.layout.tile_words()]
    }

    /// What one row's chunk stands for.
    pub fn get(&self, row: usize, chunk: usize) -> Vec<f32> {
        let words = &self.words[self.layout.offset(row, chunk)..];
        let bf16 = |plane: usize, lane: usize| {
            let halves: &[u16] = bytemuck::cast_slice(&words[plane * 16 * self.layout.kernel.height()..]);
            f32::from_bits(u32::from(halves[lane]) << 16)
        };
        match self.layout.encoding {
            Encoding::F32 => bytemuck::cast_slice(&words[..CHUNK]).to_vec(),
            Encoding::Bf16 | Encoding::Split => {
                (0..CHUNK).map(|lane| (0..self.layout.shape().0).map(|plane| bf16(plane, lane)).sum()).collect()
            }
            Encoding::Int8 => {
                let scale = f32::from_bits(self.words[self.layout.notes(row, chunk)]);
                int8::restore(bytemuck::cast_slice(words), scale).to_vec()
            }
        }
    }
}

pub struct Writer<'a> {
    words: Disjoint<'a, u32>,
    layout: Layout,
}

impl Writer<'_> {
    /// Stores part of a row from `column`, where a chunk starts. A last partial chunk is filled with zeros.
    ///
    /// # Safety
    /// No other thread may store the same columns of the same row.
    pub unsafe fn store(&self, row: usize, column: usize, values: &[f32]) {
        fn by_chunks<const N: usize>(column: usize, values: &[f32], encode: impl Fn(usize, &[[f32; N]])) {
            assert!(column.is_multiple_of(N));
            let (whole, rest) = values.as_chunks();
            encode(column / N, whole);
            if !rest.is_empty() {
                let mut padded = [0.0; N];
                padded[..rest.len()].copy_from_slice(rest);
                encode(column / N + whole.len(), &[padded]);
            }
        }
        if self.layout.encoding == Encoding::Int8 {
            by_chunks(column, values, |first, blocks| encode_int8(self, row, first, blocks));
        } else {
            by_chunks(column, values, |first, chunks| encode(self, self.layout.offset(row, first), chunks));
        }
    }
}

vectorised! {
    pub fn encode(writer: &Writer, start: usize, chunks: &[[f32; CHUNK]]) {
        let layout = writer.layout;
        let (tile, words) = (layout.tile_words(), layout.shape().1);
        // SAFETY: these words hold one chunk of one row, which the caller of `store` has to itself.
        let part = |chunk: usize, plane: usize| unsafe {
            writer.words.part(start + chunk * tile + plane * words * layout.kernel.height(), words)
        };
        let halves = |chunk, plane| -> &mut [u16; CHUNK] { bytemuck::from_bytes_mut(bytemuck::cast_slice_mut(part(chunk, plane))) };
        for (index, values) in chunks.iter().enumerate() {
            match layout.encoding {
                Encoding::F32 => part(index, 0)[..CHUNK].copy_from_slice(bytemuck::cast_slice(values)),
                Encoding::Bf16 => {
                    let mut rounded = [0; CHUNK];
                    for lane in 0..CHUNK {
                        rounded[lane] = (round_bits(values[lane]) >> 16) as u16;
                    }
                    *halves(index, 0) = rounded;
                }
                Encoding::Split => {
                    let mut rest = *values;
                    for plane in 0..3 {
                        let mut upper = [0; CHUNK];
                        for lane in 0..CHUNK {
                            upper[lane] = (rest[lane].to_bits() >> 16) as u16;
                            rest[lane] -= f32::from_bits(rest[lane].to_bits() & 0xffff_0000);
                        }
                        *halves(index, plane) = upper;
                    }
                }
                Encoding::Int8 => unreachable!("see `encode_int8`"),
            }
        }
    }

    pub fn encode_int8(writer: &Writer, row: usize, first: usize, blocks: &[[f32; int8::BLOCK]]) {
        let Writer { words, layout } = writer;
        let (start, notes, tile) = (layout.offset(row, first), layout.notes(row, first), layout.tile_words());
        for (index, block) in blocks.iter().enumerate() {
            let (steps, scale) = int8::quantise(block);
            let offset = -128 * steps.iter().map(|&step| i32::from(step)).sum::<i32>();
            // SAFETY: these words hold one chunk of one row, which the caller of `store` has to itself.
            let (bytes, notes) = unsafe { (words.part(start + index * tile, int8::WORDS), words.part(notes + index * tile, 2)) };
            bytemuck::cast_slice_mut(bytes).copy_from_slice(&steps);
            notes.copy_from_slice(&[scale.to_bits(), offset as u32]);
        }
    }
}
