//! Eight-bit blocks, for both sides of a product.
//!
//! A block is 128 values with one scale, which is long enough to keep a matrix unit busy between two scalings. So that
//! one outlier does not coarsen its 127 neighbours, weights and inputs are first rotated by the same Hadamard matrix.
//! That spreads the outlier over the block, and leaves the dot product as it was.

use super::kernel::Call;
use super::tiles::CHUNK;
use super::vector::vectorised;

pub const BLOCK: usize = 128;
/// A block's bytes, as words.
pub const WORDS: usize = BLOCK / 4;
/// The most blocks in a kernel call. Their weights and dot products share L1.
pub const SLICE_BLOCKS: usize = 4;

/// Arbitrary, but with no pattern: the bare transform would turn a constant offset into one spike.
const SIGNS: [f32; BLOCK] = {
    let (mut signs, mut index) = ([1.0; BLOCK], 0);
    while index < BLOCK {
        if 0x243f_6a88_85a3_08d3_1319_8a2e_0370_7344_u128 >> index & 1 == 1 {
            signs[index] = -1.0;
        }
        index += 1;
    }
    signs
};

/// Twice over, it multiplies by `BLOCK`. Every stage has the same shape, so that all of them vectorise.
#[inline(always)]
fn hadamard(mut values: [f32; BLOCK]) -> [f32; BLOCK] {
    for _ in 0..BLOCK.ilog2() {
        let before = values;
        for index in 0..BLOCK / 2 {
            values[2 * index] = before[index] + before[BLOCK / 2 + index];
            values[2 * index + 1] = before[index] - before[BLOCK / 2 + index];
        }
    }
    values
}

/// Rotates a block, and rounds it to multiples of the returned scale, from -127 to 127. A NaN ends up in the scale.
#[inline(always)]
pub fn quantise(values: &[f32; BLOCK]) -> ([i8; BLOCK], f32) {
    const ROUNDER: f32 = 12_582_912.0;
    let mut signed = *values;
    for index in 0..BLOCK {
        signed[index] *= SIGNS[index];
    }
    let rotated = hadamard(signed);
    let largest = f32::from_bits(rotated.iter().fold(0, |bits, value| bits.max(value.abs().to_bits())));
    let inverse = if largest > 1e-30 { 127.0 / largest } else { 0.0 };
    let mut steps = [0; BLOCK];
    for index in 0..BLOCK {
        steps[index] = rotated[index].mul_add(inverse, ROUNDER).to_bits() as i8;
    }
    (steps, largest / 127.0)
}

/// The values that a block of inputs stands for.
pub fn restore(steps: &[i8], scale: f32) -> [f32; BLOCK] {
    let values = hadamard(std::array::from_fn(|index| f32::from(steps[index]) * scale / BLOCK as f32));
    std::array::from_fn(|index| values[index] * SIGNS[index])
}

vectorised! {
    /// One output's weights as blocks, each followed by its scale. The scale undoes the gain of both rotations.
    pub fn quantise_weights(values: Vec<f32>) -> Vec<u8> {
        let mut values = values;
        values.resize(values.len().next_multiple_of(BLOCK), 0.0);
        let mut bytes = Vec::with_capacity(values.len() / BLOCK * (BLOCK + 4));
        for block in values.as_chunks().0 {
            let (steps, scale) = quantise(block);
            bytes.extend_from_slice(bytemuck::cast_slice(&steps));
            bytes.extend((scale / BLOCK as f32).to_le_bytes());
        }
        bytes
    }
}

/// One block of a call's operands.
pub struct Operands<'a, const ROWS: usize> {
    pub rows: &'a [[u32; WORDS]; ROWS],
    /// Each row's scale, and -128 times its sum, for kernels that make the weights unsigned.
    pub notes: &'a [[u32; 2]; ROWS],
    pub lines: &'a [[u32; CHUNK]; WORDS],
    pub scales: &'a [f32; CHUNK],
}

impl<'a, const ROWS: usize> Operands<'a, ROWS> {
    #[inline(always)]
    pub fn of(call: &Call<'a>, chunk: usize) -> Self {
        fn view<T, const N: usize>(values: &[T]) -> &[T; N] {
            values.first_chunk().expect("`kernel::run` has checked the sizes")
        }
        let (rows, notes) = call.tiles[chunk * ROWS * (WORDS + 2)..].split_at(ROWS * WORDS);
        let lines = &call.panel.as_chunks::<CHUNK>().0[chunk * (WORDS + 1)..];
        Self {
            rows: view(rows.as_chunks().0),
            notes: view(notes.as_chunks().0),
            lines: view(lines),
            scales: bytemuck::cast_ref(&lines[WORDS]),
        }
    }

    /// Scales the block's integer dot products into the call's sums.
    #[inline(always)]
    pub fn finish(&self, dots: &[[i32; CHUNK]; ROWS], call: &mut Call, chunk: usize) {
        let (add, scales) = (call.add || chunk > 0, *self.scales);
        for (row, dots) in dots.iter().enumerate() {
            let out: &mut [f32; CHUNK] = call.out[row * call.stride..].first_chunk_mut().expect("checked by `run`");
            let (scale, mut sums) = (f32::from_bits(self.notes[row][0]), if add { *out } else { [0.0; CHUNK] });
            for lane in 0..CHUNK {
                sums[lane] += dots[lane] as f32 * scales[lane] * scale;
            }
            *out = sums;
        }
    }
}

/// The product in plain integer arithmetic.
pub fn portable(mut call: Call) {
    const ROWS: usize = 4;
    for chunk in 0..call.chunks {
        let (block, mut dots) = (Operands::<ROWS>::of(&call, chunk), [[0; CHUNK]; ROWS]);
        for (index, line) in block.lines.iter().enumerate() {
            for byte in [0, 8, 16, 24] {
                let weights = line.map(|word| i16::from((word >> byte) as i8));
                for (dots, row) in dots.iter_mut().zip(block.rows) {
                    let input = i16::from((row[index] >> byte) as i8);
                    dots.iter_mut().zip(weights).for_each(|(dot, weight)| *dot += i32::from(input * weight));
                }
            }
        }
        block.finish(&dots, &mut call, chunk);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_or_an_offset_does_not_coarsen_the_block() {
        for (outlier, offset, step) in [(1000.0, 0.0, 1000.0 / 127.0 / 8.0), (0.0, 100.0, 100.0 / 127.0 * 4.0)] {
            let mut values: [f32; BLOCK] = std::array::from_fn(|index| offset + 3.0 * (index as f32).sin());
            values[5] += outlier;
            let (steps, scale) = quantise(&values);
            let squares = restore(&steps, scale).into_iter().zip(values).map(|(a, b)| (a - b).powi(2));
            // Rounding to multiples of `step` has this error.
            assert!(squares.sum::<f32>() / (BLOCK as f32) < step * step / 12.0, "{outlier}, {offset}");
        }
    }
}
