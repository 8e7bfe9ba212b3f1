//! Loads the kernels from the PTX that `build.rs` compiled.

use anyhow::Result;
use cudarc::driver::CudaFunction;
use cudarc::driver::sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;

use super::constants::MAX_QUANTISED_WIDTH;
use super::format::Format;
use super::gpu::Gpu;
use super::layout::BF16_BYTES;
use super::tiles::{BlockShape, has_wide_kernel, padded_head_dim, shared_bytes};
use crate::ops::ModelConfig;

/// The kernels of one model on one GPU.
pub struct Kernels {
    pub embed: CudaFunction,
    pub keep_rows: CudaFunction,
    pub pool: CudaFunction,
    pub norm_add_norm: CudaFunction,
    pub head: CudaFunction,
    pub geglu: CudaFunction,
    pub activate: CudaFunction,
    pub gather_neighbours: CudaFunction,
    pub add_vocabulary_slice: CudaFunction,
    pub gather_states: CudaFunction,
    pub choose_in_slice: CudaFunction,
    pub rope_and_store: CudaFunction,
    /// The one for the model's kind of attention and its head size.
    pub attention: CudaFunction,
    pub wide_attention: Option<CudaFunction>,
    pub eight_bit: Option<EightBitKernels>,
    pub experts: Option<ExpertKernels>,
}

/// Those of a mixture of experts, for the format of its weights.
pub struct ExpertKernels {
    pub route: CudaFunction,
    pub expand: CudaFunction,
    pub contract: CudaFunction,
    pub mix: CudaFunction,
}

/// Those that only a model in eight bits has.
pub struct EightBitKernels {
    pub geglu_and_quantise: CudaFunction,
    pub quantise_weights: CudaFunction,
}

/// A kernel gets more than 48 KiB of shared memory only if it asks beforehand. Models on one GPU share their kernels,
/// so `bytes` must not depend on the model.
fn with_shared_memory(kernel: CudaFunction, bytes: usize) -> Result<CudaFunction> {
    kernel.set_attribute(CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, bytes as i32)?;
    Ok(kernel)
}

impl Kernels {
    pub fn load(gpu: &Gpu, config: &ModelConfig, format: Format) -> Result<Self> {
        macro_rules! load {
            ($module:expr, $name:expr) => {
                gpu.load_kernel($name, $module, include_str!(concat!(env!("OUT_DIR"), "/", $module, ".ptx")))
            };
        }
        macro_rules! load_eight_bit {
            ($module:literal, $name:literal) => {
                match format {
                    Format::Fp8 => load!(concat!($module, "_fp8"), $name),
                    _ => load!(concat!($module, "_int8"), $name),
                }
            };
        }
        macro_rules! load_for_format {
            ($module:literal, $name:literal) => {
                if format.is_eight_bit() { load_eight_bit!($module, $name) } else { load!($module, $name) }
            };
        }

        let head_dim = padded_head_dim(config);
        let attention = if config.has_kv_cache() {
            load!("attention", &format!("attention_{head_dim}"))?
        } else if config.position_table_rows() > 0 {
            load!("whole_attention", &format!("disentangled_attention_{head_dim}"))?
        } else {
            load!("whole_attention", &format!("whole_attention_{head_dim}"))?
        };

        let attention = with_shared_memory(attention, shared_bytes(config, BlockShape::LARGE))?;

        let mut wide_attention = None;
        if has_wide_kernel(config) {
            let kernel = load!("attention", &format!("wide_attention_{head_dim}"))?;
            wide_attention = Some(with_shared_memory(kernel, shared_bytes(config, BlockShape::WIDE))?);
        }

        let mut eight_bit = None;
        if format.is_eight_bit() {
            let row_bytes = BF16_BYTES * MAX_QUANTISED_WIDTH;
            eight_bit = Some(EightBitKernels {
                geglu_and_quantise: with_shared_memory(load_eight_bit!("quantise", "geglu_and_quantise")?, row_bytes)?,
                quantise_weights: load_eight_bit!("quantise", "quantise_weights")?,
            });
        }

        let mut experts = None;
        if let Some(mixture) = config.experts {
            let weights = if mixture.is_packed { "mxfp4" } else { "bf16" };
            experts = Some(ExpertKernels {
                route: load!("experts", "route")?,
                expand: load!("experts", &format!("expand_{weights}"))?,
                contract: load!("experts", &format!("contract_{weights}"))?,
                mix: load!("experts", "mix")?,
            });
        }

        Ok(Self {
            embed: load_for_format!("norm", "embed")?,
            keep_rows: load_for_format!("norm", "keep_rows")?,
            norm_add_norm: load_for_format!("norm", "norm_add_norm")?,
            head: load_for_format!("norm", "head")?,
            pool: load_for_format!("norm", "pool")?,
            geglu: load!("activation", "geglu")?,
            activate: load!("activation", "activate")?,
            gather_neighbours: load!("activation", "gather_neighbours")?,
            add_vocabulary_slice: load!("vocabulary", "add_vocabulary_slice")?,
            gather_states: load!("vocabulary", "gather_states")?,
            choose_in_slice: load!("vocabulary", "choose_in_slice")?,
            rope_and_store: load_for_format!("rope", "rope_and_store")?,
            attention,
            wide_attention,
            eight_bit,
            experts,
        })
    }
}
