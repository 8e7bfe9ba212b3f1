//! Every matmul kernel that this CPU can run, against the FP32 reference.
//!
//! The element-wise functions always use the instruction set of the process, which `SHIELDSERVE_CPU_ISA` sets.

use std::io::Write;
use std::sync::Arc;

use super::isa::{KernelKind, Level};
use super::{CpuOps, Isa, KernelPlan};
use crate::ops::check::tests::check_configs;
use crate::options::Precision;

// These bound a step's largest error, as a share of its largest value.
/// The portable and the AVX2 kernel reach 2.7e-6.
const F32_TOLERANCE: f32 = 1e-5;
/// A kernel reaches 0.0055 with its inputs in FP32, and 0.0101 with them rounded to BF16.
const BF16_TOLERANCE: f32 = 0.015;
/// The portable kernel reaches 0.0107.
const INT8_TOLERANCE: f32 = 0.015;
const BOUNDED_INT8_TOLERANCE: f32 = 0.025;

/// Exactly the features that `kernel` needs, or `None` if this CPU lacks any of them.
fn isa_for(kernel: KernelKind) -> Option<Isa> {
    use KernelKind::*;

    let avx2 = Isa::detect(Level::Avx2);
    let avx512 = Isa::detect(Level::Avx512);
    let amx = Isa::detect(Level::Amx);
    match kernel {
        Portable | PortableInt8 => Some(Isa::detect(Level::Portable)),
        Avx2 | Avx2Int8 => avx2.avx2.then_some(avx2),
        Avx512 => avx512.avx512.then_some(Isa { bf16: false, vnni: false, ..avx512 }),
        Avx512Bf16 => avx512.bf16.then_some(avx512),
        Avx512Vnni => avx512.vnni.then_some(avx512),
        Amx | AmxInt8 | AmxExact => amx.amx.then_some(amx),
    }
}

/// Checks each of `kernels` that this CPU can run, and names the others on stderr.
fn check_kernels(precision: Precision, bf16_weights: bool, tolerance: f32, kernels: &[KernelKind]) {
    // An odd number of threads makes the tasks uneven.
    let threads = Arc::new(rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap());
    let mut not_run = Vec::new();

    for &kernel in kernels {
        let Some(isa) = isa_for(kernel) else {
            not_run.push(kernel);
            continue;
        };

        println!("checking {kernel:?}");
        check_configs(tolerance, |config, capacity| {
            let plan = KernelPlan::new(isa, precision, [bf16_weights; 2], config);
            if config.experts.is_none() {
                assert_eq!(plan.kernel_name(), format!("{kernel:?}"), "{isa} chose another kernel");
            }
            CpuOps::new(threads.clone(), plan, config, capacity).unwrap()
        });
    }

    if !not_run.is_empty() {
        let weights = if bf16_weights { "BF16" } else { "FP32" };
        let notice = format!(
            "NOT RUN: this CPU lacks the instructions for the kernels {not_run:?} ({precision:?} on {weights} weights)\n"
        );
        // The test harness captures `eprintln!`, and would show it only on a failure.
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
}

#[test]
fn f32_kernels_match_the_reference_on_bf16_weights() {
    use KernelKind::*;
    check_kernels(Precision::F32, true, F32_TOLERANCE, &[Portable, Avx2, Avx512, AmxExact]);
}

#[test]
fn f32_kernels_match_the_reference_on_f32_weights() {
    use KernelKind::*;
    check_kernels(Precision::F32, false, F32_TOLERANCE, &[Portable, Avx2, Avx512]);
}

#[test]
fn bf16_kernels_match_the_reference() {
    use KernelKind::*;
    check_kernels(Precision::Bf16, true, BF16_TOLERANCE, &[Portable, Avx2, Avx512, Avx512Bf16, Amx]);
}

#[test]
fn int8_kernels_match_the_reference() {
    use KernelKind::*;
    check_kernels(Precision::Int8, true, INT8_TOLERANCE, &[PortableInt8, Avx512Vnni, AmxInt8]);
    check_kernels(Precision::Int8, true, BOUNDED_INT8_TOLERANCE, &[Avx2Int8]);
}

#[test]
fn the_matrix_unit_is_not_given_weights_that_bf16_would_round() {
    let everything = Isa { avx2: true, avx512: true, bf16: true, vnni: true, amx: true };

    assert_eq!(everything.kernel(Precision::F32, true).kind(), KernelKind::AmxExact);
    assert_eq!(everything.kernel(Precision::F32, false).kind(), KernelKind::Avx512);
}
