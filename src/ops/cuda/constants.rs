//! The sizes on which the kernels and their launches must agree.
//!
//! This file is their only home. `build.rs` includes it as a module, and writes them to `constants.cuh` for the
//! kernels, so it may use nothing else of the crate.

/// The threads of a warp.
pub const WARP_SIZE: usize = 32;

/// The values that a thread loads or stores at a time. In BF16 they are 16 bytes, the widest access that there is.
pub const CHUNK_SIZE: usize = 8;

/// The most threads in a block of `norm.cu`. A block takes a row of the residual stream, a chunk to a thread.
pub const NORM_MAX_THREADS: usize = 1024;

/// The most threads in a block of `rope.cu`.
pub const ROPE_MAX_THREADS: usize = 256;

/// The threads in a block of `activation.cu`.
pub const ACTIVATION_THREADS: usize = 128;

/// The threads in a block of `vocabulary.cu`.
pub const VOCABULARY_THREADS: usize = 256;

/// The most threads in a block of `quantise.cu`.
pub const QUANTISE_MAX_THREADS: usize = 1024;

/// The longest row that it takes. In BF16 that is 96 KiB, and an L4 gives a block up to 99 KiB of shared memory.
#[allow(dead_code, reason = "only the launches use it")]
pub const MAX_QUANTISED_WIDTH: usize = 48 << 10;

/// The head sizes for which paged attention is compiled, in ascending order. A head is padded to the first that holds it.
pub const ATTENTION_HEAD_DIMS: [usize; 3] = [64, 128, 256];

/// Those at which a warp has the registers for [`WIDE_SLABS`].
pub const WIDE_ATTENTION_HEAD_DIMS: [usize; 2] = [64, 128];

/// The head sizes for attention within whole sequences.
pub const WHOLE_ATTENTION_HEAD_DIMS: [usize; 3] = [32, 64, 128];

/// The same with DeBERTa's relative terms, which leave no registers for larger heads.
pub const DISENTANGLED_ATTENTION_HEAD_DIMS: [usize; 2] = [32, 64];

/// The largest head that any kernel takes.
#[allow(dead_code, reason = "only the kernels use it")]
pub const MAX_HEAD_DIM: usize = ATTENTION_HEAD_DIMS[ATTENTION_HEAD_DIMS.len() - 1];

/// The most warps in a block of attention.
pub const ATTENTION_MAX_WARPS: usize = 4;

/// The queries that one warp of attention takes.
pub const QUERIES_PER_WARP: usize = 16;

/// How many times that many it takes in the wide kernels.
pub const WIDE_SLABS: usize = 2;

/// The keys, and the values, that a block of attention holds in shared memory at a time.
pub const KEYS_PER_STEP: usize = 32;

/// The 32-bit fields of a `Tile`. Each side checks its own definition against this.
pub const TILE_WORDS: usize = 8;

/// The FP32 values from one row to the next where a warp stages a term of DeBERTa's scores.
pub const TERM_STRIDE: usize = 40;

/// The most experts in a layer.
pub const MAX_EXPERTS: usize = 128;

/// A block of the matmuls of `experts.cu`: its threads, the most members of one expert that it takes, and its outputs.
pub const EXPERT_THREADS: usize = 128;
pub const EXPERT_TILE_MEMBERS: usize = 64;
pub const EXPERT_TILE_OUTPUTS: usize = 128;

/// How a kernel is told an activation.
pub const NO_ACTIVATION: usize = 0;
pub const GELU: usize = 1;
pub const GELU_TANH: usize = 2;
pub const SILU: usize = 3;
pub const RELU: usize = 4;
pub const TANH: usize = 5;

/// How a kernel is told a pooling.
pub const POOL_FIRST: usize = 0;
pub const POOL_LAST: usize = 1;
pub const POOL_MEAN: usize = 2;
pub const POOL_MAX: usize = 3;

/// The flags of a norm.
pub const SUBTRACTS_MEAN: usize = 1;
pub const REPLACES_RESIDUAL: usize = 2;
