//! The kernels and storage formats that a precision stands for, and the memory that they need.

use super::isa::{Isa, Kernel, KernelKind};
use super::kv_pool::KvPool;
use super::panels::Format;
use super::tiles::Tiles;
use crate::ops::{Footprint, ModelConfig, Sublayer, check};
use crate::options::Precision;

/// A matmul kernel, and the format of the weights that it reads.
#[derive(Clone, Copy, Debug)]
pub(super) struct MatmulPlan {
    pub kernel: Kernel,
    pub format: Format,
}

impl MatmulPlan {
    /// `bf16_weights` says that BF16 holds the weights exactly.
    pub fn new(isa: Isa, precision: Precision, bf16_weights: bool) -> Self {
        let kernel = isa.kernel(precision, bf16_weights);
        let format = match precision {
            Precision::Auto | Precision::F32 if !bf16_weights => Format::F32,
            Precision::Int8 if kernel.kind() == KernelKind::Avx2Int8 => Format::BoundedInt8,
            Precision::Int8 => Format::Int8,
            _ => Format::Bf16,
        };
        Self { kernel, format }
    }
}

/// The kernel and the format for each part of one model.
#[derive(Clone, Copy, Debug)]
pub struct KernelPlan {
    /// The projections into and out of attention.
    projections: MatmulPlan,
    mlp: MatmulPlan,
    head: MatmulPlan,
    /// Queries times keys, and probabilities times values, over the KV pool. Its format is the pool's.
    pub(super) attention: MatmulPlan,
    /// The same in whole sequences, which is always in FP32.
    pub(super) whole_attention: Kernel,
}

impl KernelPlan {
    /// `bf16_weights` says that BF16 holds the weights exactly: those of attention and of any
    /// [`Vocabulary`](crate::ops::Vocabulary), and those of the MLP.
    pub fn new(isa: Isa, precision: Precision, bf16_weights: [bool; 2], config: &ModelConfig) -> Self {
        let [bf16_projections, bf16_mlp] = bf16_weights;
        let at_least_bf16 = if precision == Precision::Int8 { Precision::Bf16 } else { precision };

        // In a decoder, attention's matmuls are a fifth of the work, and in eight bits they would be half of the error.
        // In an encoder they are a third of the work.
        let projection_precision = if config.has_kv_cache() { at_least_bf16 } else { precision };

        let projections = MatmulPlan::new(isa, projection_precision, bf16_projections);
        let mlp = match config.experts {
            Some(experts) if experts.is_packed => {
                MatmulPlan { format: Format::Mxfp4, ..MatmulPlan::new(isa, at_least_bf16, true) }
            }
            // Experts are made to be stored in four bits, which a rotation for eight would round once more.
            Some(_) => MatmulPlan::new(isa, at_least_bf16, bf16_mlp),
            None => MatmulPlan::new(isa, precision, bf16_mlp),
        };
        let head = MatmulPlan::new(isa, at_least_bf16, bf16_projections && config.vocabulary.is_some());
        let attention = MatmulPlan::new(isa, at_least_bf16, false);
        Self { projections, mlp, head, attention, whole_attention: isa.f32_kernel() }
    }

    /// How the weights of a sublayer are stored and multiplied.
    pub(super) fn matmul(&self, sublayer: Sublayer) -> MatmulPlan {
        match sublayer {
            Sublayer::Attention | Sublayer::AttentionOutput => self.projections,
            Sublayer::Mlp => self.mlp,
            Sublayer::Head => self.head,
        }
    }

    /// What the check at start allows. The coarser steps of bounded blocks show most in a model narrower than a block.
    pub(super) fn tolerance(&self) -> f32 {
        if self.mlp.format == Format::BoundedInt8 { 2.0 * check::TOLERANCE } else { check::TOLERANCE }
    }

    /// The name of the kernel that does most of the work.
    pub fn kernel_name(&self) -> String {
        format!("{:?}", self.mlp.kernel.kind())
    }

    /// The size of the tiles that go into a sublayer's first matmul. The sublayers use them in turn.
    pub(super) fn normed_bytes(&self, config: &ModelConfig, rows: usize) -> usize {
        let bytes = |plan: MatmulPlan| Tiles::bytes(plan.kernel, rows, config.hidden_size);
        bytes(self.projections).max(bytes(self.mlp)).max(bytes(self.head))
    }

    /// The size of the tiles that go into a sublayer's last matmul, or into the convolution.
    pub(super) fn intermediate_bytes(&self, config: &ModelConfig, rows: usize) -> usize {
        let attention = Tiles::bytes(self.projections.kernel, rows, config.q_width().max(config.convolution_width()));
        let mlp = Tiles::bytes(self.mlp.kernel, rows, config.intermediate_size);
        attention.max(mlp)
    }

    /// The memory for passes of up to `rows` tokens. The table of tokens is left mapped, and does not count.
    pub fn footprint(&self, config: &ModelConfig, rows: usize) -> Footprint {
        let projections = self.projections.format.bytes(config.layer_weights() - config.mlp_weights());
        let mlp = self.mlp.format.bytes(config.mlp_weights());
        let head = self.head.format.bytes(config.head_weights());
        let vectors = Format::F32.bytes(config.position_table_values() + config.expert_vector_values());

        // The residual stream, the branch, and the queries, keys and values are plain FP32 rows.
        let row_values = 2 * config.hidden_size + config.qkv_width() + super::convolved_width(config);
        let tile_bytes = self.normed_bytes(config, rows) + self.intermediate_bytes(config, rows);

        Footprint {
            weights: projections + mlp + head + vectors,
            workspace: Format::F32.bytes(rows * row_values + super::head::slice_values(config, rows)) + tile_bytes,
            page: KvPool::page_bytes(self.attention.format, config),
        }
    }
}
