//! Checkpoints, and the networks that run them.

mod checkpoint;
mod decoder;
pub mod descriptor;
mod geometry;
mod weights;

pub use checkpoint::{Checkpoint, Files, Missing};
pub use decoder::{Decoder, Forward, Tensors};
pub use geometry::Geometry;
pub use weights::Weight;
