//! Tests of the real binary, on loopback. They are one program, so that there is one link.

mod api;
mod cascades;
mod checkpoints;
mod command_line;
mod compat;
mod conversations;
mod decoders;
mod detectors;
mod dome;
mod drop_ins;
mod embeddings;
mod encoders;
mod evidence;
mod findings;
mod harness;
mod hub;
mod layers;
mod networks;
mod operations;
mod perplexity;
mod pipelines;
mod predict;
mod quantised;
mod reasoning;
mod release;
mod rows;
mod scores;
mod screen;
#[cfg(feature = "cuda")]
mod softgpu;
mod unjudged;
