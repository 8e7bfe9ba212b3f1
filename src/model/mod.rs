//! Checkpoints, and the networks that run them.

mod adapter;
mod architecture;
mod checkpoint;
mod decoder;
pub mod descriptor;
pub mod encoder;
mod families;
mod files;
mod geometry;
mod vocabulary;
mod weights;

pub use architecture::Architecture;
pub use checkpoint::{Blueprint, Checkpoint, Stored};
pub use decoder::{Decoder, Tensors};
pub use files::Missing;
pub use geometry::{Activation, Geometry};
pub use weights::Weight;

/// A model on a device.
pub trait Forward: Send {
    /// Starts a pass. On a GPU it returns before the work is done.
    fn launch(&mut self, pass: &crate::scheduler::Pass) -> anyhow::Result<()>;
    /// Waits for the pass, and returns each output's label logits before any final soft cap.
    fn wait(&mut self) -> anyhow::Result<Vec<f32>>;
}
