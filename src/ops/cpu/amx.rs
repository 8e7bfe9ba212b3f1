//! The product kernel for Intel's matrix unit. Stable Rust has no intrinsics for it.
//!
//! The compiler never uses tile registers, so their contents last from one `asm!` block to the next.

use std::arch::asm;
use std::cell::Cell;

use super::kernel::{Call, Prefetcher};

/// Whether the CPU has BF16 tiles and the kernel lets this process use them.
pub fn enable() -> bool {
    const BF16_AND_TILES: u32 = 1 << 22 | 1 << 24;
    let present = std::arch::x86_64::__cpuid_count(7, 0).edx & BF16_AND_TILES == BF16_AND_TILES;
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

thread_local! {
    static CONFIGURED: Cell<bool> = const { Cell::new(false) };
}

/// 32 rows, each the sum of `PLANES` BF16 planes, times a BF16 panel.
///
/// # Safety
/// [`enable`] must have returned true, and `call` must have the sizes that `kernel::run` checks.
pub unsafe fn product<const PLANES: usize>(call: Call) {
    let mut prefetcher = Prefetcher::new(&call);
    let (top, stride) = (call.out.as_mut_ptr(), 4 * call.stride);
    // SAFETY: a tile is 16 rows of 64 bytes. The sums are 2 x 2 tiles, and a chunk is two tiles of the panel and two
    // of each plane, all within the sizes that the caller guarantees. Only our own threads run this, so no other
    // code changes their tile shapes.
    unsafe {
        if !CONFIGURED.replace(true) {
            asm!("ldtilecfg [{}]", in(reg) SHAPES.as_ptr(), options(nostack, readonly));
        }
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
