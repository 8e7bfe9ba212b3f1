//! Product kernels for AVX2 and AVX-512. Each needs its instructions, and the sizes that `kernel::run` checks.

use std::arch::x86_64::*;

use super::int8::{Operands, WORDS};
use super::kernel::{Call, Prefetcher, Register, fma};
use super::panels::Format;
use super::tiles::CHUNK;

macro_rules! register {
    ($type:ty, $lanes:literal, $splat:ident, $load:ident, $store:ident, $fma:ident, $widen:expr) => {
        impl Register for $type {
            const LANES: usize = $lanes;

            #[inline(always)]
            unsafe fn splat(value: f32) -> Self {
                // SAFETY: the caller has the instructions.
                unsafe { $splat(value) }
            }

            #[inline(always)]
            unsafe fn load(words: *const u32) -> Self {
                // SAFETY: the caller has the instructions, and passes a register's worth of words.
                unsafe { $load(words.cast()) }
            }

            #[inline(always)]
            unsafe fn widen(words: *const u32, high: bool) -> Self {
                // SAFETY: as for `load`.
                unsafe { $widen(Self::load(words), high) }
            }

            #[inline(always)]
            unsafe fn store(self, out: *mut f32) {
                // SAFETY: as for `load`.
                unsafe { $store(out, self) }
            }

            #[inline(always)]
            unsafe fn add_product(self, a: Self, b: Self) -> Self {
                // SAFETY: the caller has the instructions.
                unsafe { $fma(a, b, self) }
            }
        }
    };
}

register!(__m256, 8, _mm256_set1_ps, _mm256_loadu_ps, _mm256_storeu_ps, _mm256_fmadd_ps, widen_256);
register!(__m512, 16, _mm512_set1_ps, _mm512_loadu_ps, _mm512_storeu_ps, _mm512_fmadd_ps, widen_512);

#[inline]
#[target_feature(enable = "avx2")]
fn widen_256(words: __m256, high: bool) -> __m256 {
    let words = _mm256_castps_si256(words);
    _mm256_castsi256_ps(if high {
        _mm256_and_si256(words, _mm256_set1_epi32(!0xffff))
    } else {
        _mm256_slli_epi32::<16>(words)
    })
}

#[inline]
#[target_feature(enable = "avx512f")]
fn widen_512(words: __m512, high: bool) -> __m512 {
    let words = _mm512_castps_si512(words);
    _mm512_castsi512_ps(if high {
        _mm512_and_si512(words, _mm512_set1_epi32(!0xffff))
    } else {
        _mm512_slli_epi32::<16>(words)
    })
}

#[target_feature(enable = "avx2,fma")]
pub unsafe fn avx2<const BF16: bool>(call: Call) {
    // SAFETY: the caller's promises are those that `fma` needs.
    unsafe { fma::<__m256, 6, 2, BF16>(call) }
}

#[target_feature(enable = "avx512f")]
pub unsafe fn avx512<const BF16: bool>(call: Call) {
    // SAFETY: the caller's promises are those that `fma` needs.
    unsafe { fma::<__m512, 12, 2, BF16>(call) }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn load_sums<const ROWS: usize>(call: &Call) -> [[__m512; 2]; ROWS] {
    let mut sums = [[_mm512_setzero_ps(); 2]; ROWS];
    if call.add {
        for (row, sums) in sums.iter_mut().enumerate() {
            // SAFETY: the slice has the 32 values that are read.
            *sums = unsafe { call.out[row * call.stride..][..CHUNK].as_ptr().cast::<[__m512; 2]>().read_unaligned() };
        }
    }
    sums
}

#[inline]
#[target_feature(enable = "avx512f")]
fn store_sums<const ROWS: usize>(call: Call, sums: [[__m512; 2]; ROWS]) {
    for (row, sums) in sums.into_iter().enumerate() {
        // SAFETY: the slice has room for the 32 values that are written.
        unsafe { call.out[row * call.stride..][..CHUNK].as_mut_ptr().cast::<[__m512; 2]>().write_unaligned(sums) };
    }
}

#[target_feature(enable = "avx512f,avx512bf16")]
pub unsafe fn avx512_bf16(call: Call) {
    const ROWS: usize = 12;
    let (mut sums, mut prefetcher) = (load_sums::<ROWS>(&call), Prefetcher::new(&call));
    let panels = call.panel.as_chunks::<{ Format::Bf16.chunk_words() }>().0;
    for (tile, panel) in call.tiles.as_chunks::<{ ROWS * 16 }>().0.iter().zip(panels) {
        prefetcher.step();
        for (pair, line) in panel.as_chunks::<CHUNK>().0.iter().enumerate() {
            // SAFETY: a line is two registers, and any bits are valid BF16 values.
            let weights = unsafe { line.as_ptr().cast::<[__m512bh; 2]>().read_unaligned() };
            for (row, sums) in sums.iter_mut().enumerate() {
                // SAFETY: the types have the same size, and any bits are valid BF16 values.
                let values = unsafe {
                    std::mem::transmute::<__m512i, __m512bh>(_mm512_set1_epi32(tile[row * 16 + pair] as i32))
                };
                *sums = [_mm512_dpbf16_ps(sums[0], values, weights[0]), _mm512_dpbf16_ps(sums[1], values, weights[1])];
            }
        }
    }
    store_sums(call, sums);
}

#[target_feature(enable = "avx512f,avx512vnni")]
pub unsafe fn avx512_vnni(mut call: Call) {
    const ROWS: usize = 12;
    let mut prefetcher = Prefetcher::new(&call);
    for chunk in 0..call.chunks {
        let (block, mut dots) = (Operands::<ROWS>::of(&call, chunk), [[_mm512_setzero_si512(); 2]; ROWS]);
        prefetcher.step();
        for (dots, [_, offset]) in dots.iter_mut().zip(block.notes) {
            *dots = [_mm512_set1_epi32(*offset as i32); 2];
        }
        for quad in 0..WORDS {
            // SAFETY: a line is two registers.
            let [left, right] = unsafe { block.lines[quad].as_ptr().cast::<[__m512i; 2]>().read_unaligned() };
            // One factor has to be unsigned. The offsets above cancel the 128 that this adds.
            let sign = _mm512_set1_epi8(i8::MIN);
            let (left, right) = (_mm512_xor_si512(left, sign), _mm512_xor_si512(right, sign));
            for (dots, row) in dots.iter_mut().zip(block.rows) {
                let values = _mm512_set1_epi32(row[quad] as i32);
                *dots = [_mm512_dpbusd_epi32(dots[0], left, values), _mm512_dpbusd_epi32(dots[1], right, values)];
            }
        }
        // SAFETY: both types are the same 32-bit integers.
        let dots = unsafe { std::mem::transmute::<[[__m512i; 2]; ROWS], [[i32; CHUNK]; ROWS]>(dots) };
        block.finish(&dots, &mut call, chunk);
    }
}

#[target_feature(enable = "avx2,fma")]
pub unsafe fn avx2_int8(mut call: Call) {
    const ROWS: usize = 4;
    let mut prefetcher = Prefetcher::new(&call);
    for chunk in 0..call.chunks {
        let (block, mut all) = (Operands::<ROWS>::of(&call, chunk), [[0; CHUNK]; ROWS]);
        prefetcher.step();
        for column in [0, 16] {
            let mut dots = [[_mm256_setzero_si256(); 2]; ROWS];
            for quad in 0..WORDS {
                // SAFETY: half a line is two registers.
                let weights = unsafe { block.lines[quad][column..].as_ptr().cast::<[__m256i; 2]>().read_unaligned() };
                // One factor has to be unsigned, so the inputs take the weights' signs. No byte is -128, so no sum
                // of two products saturates.
                let sizes = [_mm256_abs_epi8(weights[0]), _mm256_abs_epi8(weights[1])];
                for (dots, row) in dots.iter_mut().zip(block.rows) {
                    let values = _mm256_set1_epi32(row[quad] as i32);
                    for half in 0..2 {
                        let pairs = _mm256_maddubs_epi16(sizes[half], _mm256_sign_epi8(values, weights[half]));
                        dots[half] = _mm256_add_epi32(dots[half], _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
                    }
                }
            }
            for (all, dots) in all.iter_mut().zip(dots) {
                // SAFETY: half a row has room for two registers.
                unsafe { all[column..].as_mut_ptr().cast::<[__m256i; 2]>().write_unaligned(dots) };
            }
        }
        block.finish(&all, &mut call, chunk);
    }
}

/// Writes eight words of each of eight rows as the first eight words of eight lines.
#[target_feature(enable = "avx2")]
pub fn transpose(rows: [&[u8; 32]; 8], lines: &mut [u32]) {
    assert!(lines.len() >= 7 * CHUNK + 8);
    for half in 0..2 {
        // SAFETY: each load is of 16 of a row's 32 bytes.
        let load = |row: usize| unsafe {
            _mm256_loadu2_m128(rows[row + 4][16 * half..].as_ptr().cast(), rows[row][16 * half..].as_ptr().cast())
        };
        let (a, b, c, d) = (load(0), load(1), load(2), load(3));
        let low = (_mm256_unpacklo_ps(a, b), _mm256_unpacklo_ps(c, d));
        let high = (_mm256_unpackhi_ps(a, b), _mm256_unpackhi_ps(c, d));
        let words = [
            _mm256_shuffle_ps::<0x44>(low.0, low.1),
            _mm256_shuffle_ps::<0xee>(low.0, low.1),
            _mm256_shuffle_ps::<0x44>(high.0, high.1),
            _mm256_shuffle_ps::<0xee>(high.0, high.1),
        ];
        for (line, words) in words.into_iter().enumerate() {
            // SAFETY: within the length asserted above.
            unsafe { _mm256_storeu_ps(lines.as_mut_ptr().add((4 * half + line) * CHUNK).cast(), words) };
        }
    }
}
