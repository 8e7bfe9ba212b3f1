//! With the `cuda` feature, compiles `kernels/*.cu` to PTX for the binary to embed.
//!
//! `tests/tools/check-kernels` compiles this script with plain rustc, so it uses only the standard library.

#[path = "src/ops/cuda/constants.rs"]
mod constants;

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

/// One way to compile a file: what its module's name ends in, and the flags for nvcc.
type Variant = (&'static str, &'static [&'static str]);

/// Each is for the oldest cards that have its format. The driver compiles their PTX for any later card.
const BF16: Variant = ("", &["-arch=compute_80"]);
const INT8: Variant = ("_int8", &["-arch=compute_80", "-DINT8"]);
const FP8: Variant = ("_fp8", &["-arch=compute_89", "-DFP8"]);

/// The files in `kernels`. Each variant of one becomes a module of PTX.
const MODULES: [(&str, &[Variant]); 8] = [
    ("activation", &[BF16]),
    ("attention", &[BF16]),
    ("experts", &[BF16]),
    ("norm", &[BF16, INT8, FP8]),
    ("quantise", &[INT8, FP8]),
    ("rope", &[BF16, INT8, FP8]),
    ("vocabulary", &[BF16]),
    ("whole_attention", &[BF16]),
];

fn main() {
    println!("cargo::rerun-if-changed=kernels");
    if env::var_os("CARGO_FEATURE_CUDA").is_none() {
        return;
    }

    let out_dir = env::var("OUT_DIR").expect("cargo sets OUT_DIR");
    fs::write(format!("{out_dir}/constants.cuh"), constants_header()).expect("OUT_DIR is writable");

    std::thread::scope(|scope| {
        for (file, variants) in MODULES {
            let out_dir = &out_dir;
            scope.spawn(move || {
                for (ending, flags) in variants {
                    let source = format!("kernels/{file}.cu");
                    let ptx = format!("{out_dir}/{file}{ending}.ptx");
                    nvcc(&[*flags, &["--ptx", "-O3", "-std=c++17", "-I", out_dir, &source, "-o", &ptx]].concat());
                }
            });
        }
    });

    println!("cargo::rustc-env=SHIELDSERVE_CUDA_RELEASE={}", toolkit_release());
}

/// The constants of `src/ops/cuda/constants.rs`, in C++.
fn constants_header() -> String {
    macro_rules! with_names {
        ($($name:ident),* $(,)?) => { [$((stringify!($name), constants::$name)),*] };
    }
    let sizes = with_names![
        WARP_SIZE,
        CHUNK_SIZE,
        NORM_MAX_THREADS,
        ROPE_MAX_THREADS,
        ACTIVATION_THREADS,
        VOCABULARY_THREADS,
        QUANTISE_MAX_THREADS,
        MAX_HEAD_DIM,
        ATTENTION_MAX_WARPS,
        QUERIES_PER_WARP,
        WIDE_SLABS,
        KEYS_PER_STEP,
        TILE_WORDS,
        TERM_STRIDE,
        MAX_EXPERTS,
        EXPERT_THREADS,
        EXPERT_TILE_MEMBERS,
        EXPERT_TILE_OUTPUTS,
        NO_ACTIVATION,
        GELU,
        GELU_TANH,
        SILU,
        RELU,
        TANH,
        POOL_FIRST,
        POOL_LAST,
        POOL_MEAN,
        POOL_MAX,
        SUBTRACTS_MEAN,
        REPLACES_RESIDUAL,
    ];

    let mut header = String::from("// build.rs writes this from src/ops/cuda/constants.rs.\n#pragma once\n");
    for (name, value) in sizes {
        header += &format!("constexpr int {name} = {value};\n");
    }

    // A head size is part of its kernel's name, which only the preprocessor can put together.
    let head_dims: [(&str, &[usize]); 4] = [
        ("ATTENTION", &constants::ATTENTION_HEAD_DIMS),
        ("WIDE_ATTENTION", &constants::WIDE_ATTENTION_HEAD_DIMS),
        ("WHOLE_ATTENTION", &constants::WHOLE_ATTENTION_HEAD_DIMS),
        ("DISENTANGLED_ATTENTION", &constants::DISENTANGLED_ATTENTION_HEAD_DIMS),
    ];
    for (kernel, head_dims) in head_dims {
        let calls: Vec<String> = head_dims.iter().map(|head_dim| format!("MACRO({head_dim})")).collect();
        header += &format!("#define FOR_EACH_{kernel}_HEAD_DIM(MACRO) {}\n", calls.join(" "));
    }
    header
}

/// The toolkit's release, such as "13.0".
fn toolkit_release() -> String {
    let banner = nvcc(&["--version"]);
    let (_, rest) = banner.split_once("release ").expect("nvcc names its release");
    let (release, _) = rest.split_once(',').expect("nvcc names its release");
    release.to_owned()
}

/// Runs the first nvcc that can be started, and returns what it printed.
fn nvcc(arguments: &[&str]) -> String {
    for program in nvcc_candidates() {
        let Ok(output) = Command::new(program).args(arguments).output() else {
            continue;
        };
        assert!(output.status.success(), "nvcc {arguments:?} failed:\n{}", String::from_utf8_lossy(&output.stderr));
        return String::from_utf8_lossy(&output.stdout).into_owned();
    }
    panic!("the `cuda` feature needs nvcc: install the CUDA toolkit, and put it on PATH or set CUDA_HOME");
}

/// Where nvcc may be, in order of preference.
fn nvcc_candidates() -> Vec<PathBuf> {
    let mut candidates = vec![PathBuf::from("nvcc")];
    for variable in ["CUDA_HOME", "CUDA_PATH"] {
        if let Some(toolkit) = env::var_os(variable) {
            candidates.push(PathBuf::from(toolkit).join("bin/nvcc"));
        }
    }
    candidates.push(PathBuf::from("/usr/local/cuda/bin/nvcc"));
    candidates
}
