//! A model's files, wherever they are, and the tensors in them.
//!
//! [`Files`] gives a checkpoint's files as [`Bytes`], whether they are in the binary, in a folder or on the [`hub`]. It
//! reads the files of tensors into [`Weights`], where each [`Weight`] is a view of its file until a device copies it.
//! An [`adapter::Adapter`] adds a LoRA to such weights, [`vocabulary`] finds the tokenizer, and [`modules`] reads how an
//! embedding model pools.

pub mod adapter;
pub mod files;
pub mod hub;
pub mod modules;
pub mod mxfp4;
pub mod quantised;
pub mod vocabulary;
pub mod weights;

pub use files::{Files, Missing};
#[cfg(feature = "cuda")]
pub use quantised::EightBit;
pub use weights::{Bytes, Weight, Weights};
