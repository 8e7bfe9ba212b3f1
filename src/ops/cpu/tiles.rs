//! The left side of a product: activations, in the order and type that the kernel reads.
//!
//! The order is: block of `Kernel::height` rows, chunk of 32 columns, plane, row. Steps write their results straight
//! into it, so nothing is packed in a pass of its own.

use anyhow::Result;

use super::isa::{Kernel, Kind};
use super::memory::{Aligned, Disjoint};
use super::vector::{round_bits, vectorised};

/// Columns to a chunk, and outputs to a panel.
pub const CHUNK: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    F32,
    Bf16,
    /// Three BF16 planes that add up to the FP32 value.
    Split,
    /// 32 signed bytes, their scale, and -128 times their sum, which cancels the offset of the unsigned weights.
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
            Kind::Avx512Vnni => Encoding::Int8,
        };
        Self { kernel, encoding, chunks: width.div_ceil(CHUNK) }
    }

    /// The planes, and the 32-bit words of one row's chunk in each.
    fn shape(self) -> (usize, usize) {
        match self.encoding {
            Encoding::F32 => (1, 32),
            Encoding::Bf16 => (1, 16),
            Encoding::Split => (3, 16),
            Encoding::Int8 => (1, 10),
        }
    }

    /// The words of one block's chunk.
    pub fn tile_words(self) -> usize {
        self.shape().0 * self.shape().1 * self.kernel.height()
    }

    fn offset(self, row: usize, chunk: usize) -> usize {
        let height = self.kernel.height();
        (row / height * self.chunks + chunk) * self.tile_words() + row % height * self.shape().1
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
        Ok(Self { words: Aligned::new(Self::bytes(kernel, rows, width) / 4)?, layout: Layout::new(kernel, width) })
    }

    /// Starts over with rows of `width`.
    pub fn writer(&mut self, width: usize) -> Writer<'_> {
        self.layout = Layout::new(self.layout.kernel, width);
        Writer { words: Disjoint::new(&mut self.words), layout: self.layout }
    }

    /// The tiles of the block that starts at `row`, for `count` chunks from `chunk`.
    pub fn block(&self, row: usize, chunk: usize, count: usize) -> &[u32] {
        &self.words[self.layout.offset(row, chunk)..][..count * self.layout.tile_words()]
    }

    pub fn get(&self, row: usize, column: usize) -> f32 {
        let (words, lane) = (&self.words[self.layout.offset(row, column / CHUNK)..], column % CHUNK);
        let bf16 = |plane: usize| {
            let halves: &[u16] = bytemuck::cast_slice(&words[plane * 16 * self.layout.kernel.height()..]);
            f32::from_bits(u32::from(halves[lane]) << 16)
        };
        match self.layout.encoding {
            Encoding::F32 => f32::from_bits(words[lane]),
            Encoding::Bf16 => bf16(0),
            Encoding::Split => bf16(0) + bf16(1) + bf16(2),
            Encoding::Int8 => f32::from(bytemuck::cast_slice::<u32, i8>(words)[lane]) * f32::from_bits(words[8]),
        }
    }
}

pub struct Writer<'a> {
    words: Disjoint<'a, u32>,
    layout: Layout,
}

impl Writer<'_> {
    /// Stores part of a row from `column`, a multiple of 32. A last half chunk is filled with zeros.
    ///
    /// # Safety
    /// No other thread may store the same columns of the same row.
    pub unsafe fn store(&self, row: usize, column: usize, values: &[f32]) {
        let (whole, rest) = values.as_chunks::<CHUNK>();
        encode(self, self.layout.offset(row, column / CHUNK), whole);
        if !rest.is_empty() {
            let mut padded = [0.0; CHUNK];
            padded[..rest.len()].copy_from_slice(rest);
            encode(self, self.layout.offset(row, column / CHUNK + whole.len()), &[padded]);
        }
    }
}

/// Rounds 32 values to multiples of the returned scale, from -127 to 127. A NaN ends up in the scale.
#[inline(always)]
pub fn quantise(values: &[f32; CHUNK]) -> ([i32; CHUNK], f32) {
    const ROUNDER: f32 = 12_582_912.0;
    let largest = f32::from_bits(values.iter().fold(0, |bits, value| bits.max(value.abs().to_bits())));
    let inverse = if largest > 1e-30 { 127.0 / largest } else { 0.0 };
    let mut steps = [0; CHUNK];
    for (step, value) in steps.iter_mut().zip(values) {
        *step = i32::from(value.mul_add(inverse, ROUNDER).to_bits() as i8);
    }
    (steps, largest / 127.0)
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
                Encoding::Int8 => {
                    let ((steps, scale), out) = (quantise(values), part(index, 0));
                    out[..8].copy_from_slice(&bytemuck::cast::<_, [u32; 8]>(steps.map(|step| step as i8)));
                    out[8] = scale.to_bits();
                    out[9] = (-128 * steps.iter().sum::<i32>()) as u32;
                }
            }
        }
    }
}
