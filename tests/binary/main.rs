//! Tests of the real binary, on loopback. They are one program, so that there is one link.

mod api;
mod checkpoints;
mod command_line;
mod compat;
mod harness;
mod hub;
mod operations;
mod scores;
#[cfg(feature = "cuda")]
mod softgpu;
