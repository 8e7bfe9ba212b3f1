//! The innermost product: a block of rows times one panel, kept in registers.

use super::isa::{Kernel, Kind};
use super::panels::Format;
use super::tiles::CHUNK;

/// The operands of one kernel call.
pub struct Call<'a> {
    pub tiles: &'a [u32],
    pub panel: &'a [u32],
    pub chunks: usize,
    /// `Kernel::height` rows of 32 sums, `stride` apart.
    pub out: &'a mut [f32],
    pub stride: usize,
    /// Whether to add to `out` or to overwrite it.
    pub add: bool,
    /// Memory that a later call reads. It is fetched into the cache little by little meanwhile.
    pub ahead: [&'a [u32]; 2],
}

/// Spreads a call's prefetches over its chunks.
pub struct Prefetcher<'a>([(std::slice::Chunks<'a, u32>, usize); 2]);

impl<'a> Prefetcher<'a> {
    #[inline(always)]
    pub fn new(call: &Call<'a>) -> Self {
        Self(call.ahead.map(|words| (words.chunks(16), words.len().div_ceil(16 * call.chunks))))
    }

    #[inline(always)]
    pub fn step(&mut self) {
        #[cfg(target_arch = "x86_64")]
        for (lines, count) in &mut self.0 {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            for line in lines.take(*count) {
                // SAFETY: every x86-64 CPU has SSE, and a prefetch changes nothing.
                unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) };
            }
        }
    }
}

/// Runs `kernel`, whose tiles have `tile_words` words. Panics on operands of the wrong size or format.
pub fn run(kernel: Kernel, tile_words: usize, format: Format, call: Call) {
    assert!(call.tiles.len() == call.chunks * tile_words && call.panel.len() == call.chunks * format.chunk_words());
    assert!(call.chunks > 0 && call.out.len() >= (kernel.height() - 1) * call.stride + CHUNK);
    #[cfg(target_arch = "x86_64")]
    use super::{amx, x86};
    // SAFETY: a `Kernel` exists only for instructions that this CPU has, and the sizes are checked above.
    unsafe {
        match (kernel.kind(), format) {
            (Kind::Portable, Format::F32) => fma::<[f32; 4], 4, 4, false>(call),
            (Kind::Portable, Format::Bf16) => fma::<[f32; 4], 4, 4, true>(call),
            (Kind::PortableInt8, Format::Int8) => super::int8::portable(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx2Int8, Format::Int8) => x86::avx2_int8(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::AmxInt8, Format::Int8) => amx::int8(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx2, Format::F32) => x86::avx2::<false>(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx2, Format::Bf16) => x86::avx2::<true>(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx512, Format::F32) => x86::avx512::<false>(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx512, Format::Bf16) => x86::avx512::<true>(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx512Bf16, Format::Bf16) => x86::avx512_bf16(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Avx512Vnni, Format::Int8) => x86::avx512_vnni(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::Amx, Format::Bf16) => amx::product::<1>(call),
            #[cfg(target_arch = "x86_64")]
            (Kind::AmxExact, Format::Bf16) => amx::product::<3>(call),
            (kind, format) => panic!("the {kind:?} kernel cannot read {format:?} panels"),
        }
    }
}

/// A register of FP32 lanes. Its functions need the instructions behind it, and pointers to `LANES` words.
pub trait Register: Copy {
    const LANES: usize;
    unsafe fn splat(value: f32) -> Self;
    unsafe fn load(words: *const u32) -> Self;
    /// Widens the low or the high BF16 value of each word.
    unsafe fn widen(words: *const u32, high: bool) -> Self;
    unsafe fn store(self, out: *mut f32);
    /// `self` + `a` x `b`.
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
}

/// Compiles to NEON on ARM.
impl Register for [f32; 4] {
    const LANES: usize = 4;

    #[inline(always)]
    unsafe fn splat(value: f32) -> Self {
        [value; 4]
    }

    #[inline(always)]
    unsafe fn load(words: *const u32) -> Self {
        // SAFETY: the caller passes four words.
        unsafe { words.cast::<Self>().read() }
    }

    #[inline(always)]
    unsafe fn widen(words: *const u32, high: bool) -> Self {
        // SAFETY: the caller passes four words.
        unsafe { words.cast::<[u32; 4]>().read() }
            .map(|word| f32::from_bits(if high { word & 0xffff_0000 } else { word << 16 }))
    }

    #[inline(always)]
    unsafe fn store(self, out: *mut f32) {
        // SAFETY: the caller passes room for four values.
        unsafe { out.cast::<Self>().write(self) }
    }

    #[inline(always)]
    unsafe fn add_product(self, a: Self, b: Self) -> Self {
        // Without a fused instruction, `mul_add` is a slow library call.
        let lane =
            |i: usize| if cfg!(target_arch = "aarch64") { a[i].mul_add(b[i], self[i]) } else { self[i] + a[i] * b[i] };
        std::array::from_fn(lane)
    }
}

/// FP32 tiles of `ROWS` rows times an FP32 or BF16 panel, `WIDE` registers of outputs at a time.
///
/// # Safety
/// The CPU must have `R`'s instructions, and `call` the sizes that [`run`] checks.
#[inline(always)]
pub unsafe fn fma<R: Register, const ROWS: usize, const WIDE: usize, const BF16: bool>(call: Call) {
    let mut prefetcher = Prefetcher::new(&call);
    let lines = if BF16 { 16 } else { 32 };
    // SAFETY: every offset is below the sizes that the caller guarantees.
    unsafe {
        for column in (0..CHUNK).step_by(WIDE * R::LANES) {
            let out = call.out.as_mut_ptr().add(column);
            let mut sums = [[R::splat(0.0); WIDE]; ROWS];
            if call.add {
                for (row, sums) in sums.iter_mut().enumerate() {
                    for (part, sum) in sums.iter_mut().enumerate() {
                        *sum = R::load(out.add(row * call.stride + part * R::LANES).cast());
                    }
                }
            }
            for chunk in 0..call.chunks {
                let tile = call.tiles.as_ptr().add(chunk * ROWS * CHUNK).cast::<f32>();
                let panel = call.panel.as_ptr().add(chunk * lines * CHUNK + column);
                prefetcher.step();
                for pair in 0..CHUNK / 2 {
                    for half in 0..2 {
                        let input = 2 * pair + half;
                        let mut weights = [R::splat(0.0); WIDE];
                        for (part, weights) in weights.iter_mut().enumerate() {
                            *weights = match BF16 {
                                true => R::widen(panel.add(pair * CHUNK + part * R::LANES), half == 1),
                                false => R::load(panel.add(input * CHUNK + part * R::LANES)),
                            };
                        }
                        for (row, sums) in sums.iter_mut().enumerate() {
                            let value = R::splat(*tile.add(row * CHUNK + input));
                            for (sum, &weights) in sums.iter_mut().zip(&weights) {
                                *sum = sum.add_product(value, weights);
                            }
                        }
                    }
                }
            }
            for (row, sums) in sums.iter().enumerate() {
                for (part, sum) in sums.iter().enumerate() {
                    sum.store(out.add(row * call.stride + part * R::LANES));
                }
            }
        }
    }
}
