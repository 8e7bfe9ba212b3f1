//! With the `cuda` feature, compiles `kernels/*.cu` to PTX for the binary to embed.

use std::env;
use std::path::PathBuf;
use std::process::Command;

fn nvcc(arguments: &[&str]) -> String {
    let beside_toolkit =
        ["CUDA_HOME", "CUDA_PATH"].iter().filter_map(env::var_os).map(|home| PathBuf::from(home).join("bin/nvcc"));
    let mut programs =
        [PathBuf::from("nvcc")].into_iter().chain(beside_toolkit).chain(["/usr/local/cuda/bin/nvcc".into()]);
    let output = programs
        .find_map(|program| Command::new(program).args(arguments).output().ok())
        .expect("the `cuda` feature needs nvcc: install the CUDA toolkit, and put it on PATH or set CUDA_HOME");
    assert!(output.status.success(), "nvcc {arguments:?} failed:\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

fn main() {
    println!("cargo::rerun-if-changed=kernels");
    if env::var_os("CARGO_FEATURE_CUDA").is_none() {
        return;
    }
    let out = env::var("OUT_DIR").expect("cargo sets OUT_DIR");
    for name in ["attention", "geglu", "norm", "rope"] {
        // The driver compiles PTX for compute capability 8.0 to any later card.
        nvcc(&[
            "--ptx",
            "-arch=compute_80",
            "-O3",
            "-std=c++17",
            &format!("kernels/{name}.cu"),
            "-o",
            &format!("{out}/{name}.ptx"),
        ]);
    }
    let banner = nvcc(&["--version"]);
    let release =
        banner.split_once("release ").and_then(|(_, rest)| rest.split_once(',')).expect("nvcc names its release").0;
    println!("cargo::rustc-env=SHIELDSERVE_CUDA_RELEASE={release}");
}
