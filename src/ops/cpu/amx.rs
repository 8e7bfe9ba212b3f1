//! The product kernels for Intel's matrix unit. Stable Rust has no intrinsics for it.
//!
//! The compiler never uses tile registers, so their contents last from one `asm!` block to the next.

use std::arch::asm;
use std::arch::x86_64::*;
use std::cell::Cell;
use std::mem::MaybeUninit;

use super::int8::{BLOCK, Operands, SLICE_BLOCKS};
use super::kernel::{Call, Prefetcher};

/// Whether the CPU has BF16 and INT8 tiles, and the kernel lets this process use them.
pub fn enable() -> bool {
    const TILES: u32 = 1 << 22 | 1 << 24 | 1 << 25;
    let present = std::arch::x86_64::__cpuid_count(7, 0).edx & TILES == TILES;
    #[cfg(target_os = "linux")]
    {
        const REQUEST_PERMISSION: libc::c_long = 0x1023;
        const TILE_DATA: libc::c_long = 18;
        // SAFETY: this call takes no pointers. It only enlarges the state that the kernel saves for our threads.
        present && unsafe { libc::syscall(libc::SYS_arch_prctl, REQUEST_PERMISSION, TILE_DATA) } == 0
    }
    #[cfg(not(target_os = "linux"))]
    (present && false)
}

/// Palette 1, with eight tiles of 16 rows by 64 bytes.
static SHAPES: [u8; 64] = {
    let (mut shapes, mut tile) = ([0; 64], 0);
    shapes[0] = 1;
    while tile < 8 {
        shapes[16 + 2 * tile] = 64;
        shapes[48 + tile] = 16;
        tile += 1;
    }
    shapes
};

/// # Safety
/// [`enable`] must have returned true.
#[inline(always)]
unsafe fn configure() {
    thread_local! {
        static CONFIGURED: Cell<bool> = const { Cell::new(false) };
    }
    if !CONFIGURED.replace(true) {
        // SAFETY: the shapes are valid. Only our own threads run this, so no other code changes them afterwards.
        unsafe { asm!("ldtilecfg [{}]", in(reg) SHAPES.as_ptr(), options(nostack, readonly)) };
    }
}

/// 32 rows, each the sum of `PLANES` BF16 planes, times a BF16 panel.
///
/// # Safety
/// [`enable`] must have returned true, and `call` must have the sizes that `kernel::run` checks.
pub unsafe fn product<const PLANES: usize>(call: Call) {
    let mut prefetcher = Prefetcher::new(&call);
    let (top, stride) = (call.out.as_mut_ptr(), 4 * call.stride);
    // SAFETY: a tile is 16 rows of 64 bytes. The sums are 2 x 2 tiles, and a chunk is two tiles of the panel and two
    // of each plane, all within the sizes that the caller guarantees.
    unsafe {
        configure();
        let bottom = top.add(16 * call.stride);
        if call.add {
            asm!(
                "tileloadd tmm0, [{top} + {stride}]",
                "tileloadd tmm1, [{top} + {stride} + 64]",
                "tileloadd tmm2, [{bottom} + {stride}]",
                "tileloadd tmm3, [{bottom} + {stride} + 64]",
                top = in(reg) top, bottom = in(reg) bottom, stride = in(reg) stride, options(nostack, readonly),
            );
        } else {
            asm!("tilezero tmm0", "tilezero tmm1", "tilezero tmm2", "tilezero tmm3", options(nostack, nomem));
        }
        for chunk in 0..call.chunks {
            let (panel, tiles) = (call.panel.as_ptr().add(512 * chunk), call.tiles.as_ptr().add(512 * PLANES * chunk));
            // The panel is read again by the next block of rows and should stay in L1. The rows stream past it.
            asm!(
                "tileloadd tmm6, [{panel} + {line} * 2]",
                "tileloaddt1 tmm4, [{tiles} + {line}]",
                "tdpbf16ps tmm0, tmm4, tmm6",
                "tileloadd tmm7, [{panel} + {line} * 2 + 64]",
                "tdpbf16ps tmm1, tmm4, tmm7",
                "tileloaddt1 tmm5, [{tiles} + {line} + 1024]",
                "tdpbf16ps tmm2, tmm5, tmm6",
                "tdpbf16ps tmm3, tmm5, tmm7",
                panel = in(reg) panel, tiles = in(reg) tiles, line = in(reg) 64_usize, options(nostack, readonly),
            );
            prefetcher.step();
            for plane in 1..PLANES {
                asm!(
                    "tileloaddt1 tmm4, [{tiles} + {line}]",
                    "tdpbf16ps tmm0, tmm4, tmm6",
                    "tdpbf16ps tmm1, tmm4, tmm7",
                    "tileloaddt1 tmm5, [{tiles} + {line} + 1024]",
                    "tdpbf16ps tmm2, tmm5, tmm6",
                    "tdpbf16ps tmm3, tmm5, tmm7",
                    tiles = in(reg) tiles.add(512 * plane), line = in(reg) 64_usize, options(nostack, readonly),
                );
            }
        }
        asm!(
            "tilestored [{top} + {stride}], tmm0",
            "tilestored [{top} + {stride} + 64], tmm1",
            "tilestored [{bottom} + {stride}], tmm2",
            "tilestored [{bottom} + {stride} + 64], tmm3",
            top = in(reg) top, bottom = in(reg) bottom, stride = in(reg) stride, options(nostack),
        );
    }
}

/// 32 rows of INT8 blocks times an INT8 panel. All blocks are multiplied before any is scaled: the two units wait for
/// each other at every change, and the sums can then stay in registers.
///
/// # Safety
/// As for [`product`].
#[target_feature(enable = "avx512f")]
pub unsafe fn int8(call: Call) {
    let mut prefetcher = Prefetcher::new(&call);
    let mut dots = [const { MaybeUninit::<[[__m512i; 2]; 32]>::uninit() }; SLICE_BLOCKS];
    let dots = &mut dots[..call.chunks];
    // SAFETY: a block's rows and its lines are two tiles for every 64 inputs. Its dots are four tiles, which are all
    // stored before they are read. The sums are within the sizes that the caller guarantees.
    unsafe {
        configure();
        for (chunk, dots) in dots.iter_mut().enumerate() {
            let block = Operands::<32>::of(&call, chunk);
            asm!("tilezero tmm0", "tilezero tmm1", "tilezero tmm2", "tilezero tmm3", options(nostack, nomem));
            for step in 0..BLOCK / 64 {
                let rows = block.rows.as_ptr().cast::<u8>().add(64 * step);
                asm!(
                    "tileloadd tmm6, [{panel} + {line}]",
                    "tileloaddt1 tmm4, [{top} + {row}]",
                    "tdpbssd tmm0, tmm4, tmm6",
                    "tileloadd tmm7, [{panel} + {line} + 64]",
                    "tdpbssd tmm1, tmm4, tmm7",
                    "tileloaddt1 tmm5, [{bottom} + {row}]",
                    "tdpbssd tmm2, tmm5, tmm6",
                    "tdpbssd tmm3, tmm5, tmm7",
                    panel = in(reg) block.lines.as_ptr().add(16 * step), top = in(reg) rows,
                    bottom = in(reg) rows.add(16 * BLOCK), line = in(reg) 128_usize, row = in(reg) BLOCK,
                    options(nostack, readonly),
                );
            }
            prefetcher.step();
            asm!(
                "tilestored [{dots} + {line}], tmm0",
                "tilestored [{dots} + {line} + 64], tmm1",
                "tilestored [{dots} + {line} + 2048], tmm2",
                "tilestored [{dots} + {line} + 2112], tmm3",
                dots = in(reg) dots.as_mut_ptr(), line = in(reg) 128_usize, options(nostack),
            );
        }
        let out = call.out.as_mut_ptr();
        let out = |row: usize| out.add(row * call.stride).cast::<[__m512; 2]>();
        for first in [0, 8, 16, 24] {
            let mut sums = [[_mm512_setzero_ps(); 2]; 8];
            if call.add {
                sums.iter_mut().enumerate().for_each(|(row, sums)| *sums = out(first + row).read_unaligned());
            }
            for (chunk, dots) in dots.iter().enumerate() {
                let block = Operands::<32>::of(&call, chunk);
                let scales = block.scales.as_ptr().cast::<[__m512; 2]>().read_unaligned();
                for (row, sums) in sums.iter_mut().enumerate() {
                    let scale = _mm512_set1_ps(f32::from_bits(block.notes[first + row][0]));
                    for half in 0..2 {
                        let dots = _mm512_cvtepi32_ps(dots.assume_init_ref()[first + row][half]);
                        sums[half] = _mm512_fmadd_ps(_mm512_mul_ps(dots, scales[half]), scale, sums[half]);
                    }
                }
            }
            sums.into_iter().enumerate().for_each(|(row, sums)| out(first + row).write_unaligned(sums));
        }
    }
}
