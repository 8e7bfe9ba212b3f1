//! The launch of attention: over the paged cache for a decoder, and over whole texts for an encoder.

use anyhow::{Result, ensure};

use super::constants::WARP_SIZE;
use super::gpu::Argument::{self, Count, Float, Pointer};
use super::gpu::{Launch, Memory};
use super::tiles::shared_bytes;
use super::weights::Relative;
use super::{CudaOps, address_or_null};
use crate::ops::Rows;

/// What the attention kernel takes for no window, and for no soft cap.
const NO_WINDOW: usize = usize::MAX;
const NO_SOFTCAP: f32 = 0.0;

impl CudaOps {
    pub(super) fn launch_attention(
        &self,
        rows: Rows,
        layer: usize,
        window: Option<usize>,
        relative: Option<&Relative>,
        sinks: Option<&Memory>,
    ) -> Result<()> {
        let config = &self.config;
        ensure!(relative.is_some() == config.relative_positions.is_some(), "the relative terms are not the model's");

        let arguments = if config.has_kv_cache() {
            self.paged_attention_arguments(rows, layer, window, sinks)
        } else {
            self.whole_attention_arguments(rows, window, relative)
        };

        let device_rows = self.pass.rows(rows);
        let launch = Launch {
            grid: (device_rows.tile_count * config.num_kv_heads, 1),
            threads: WARP_SIZE * device_rows.shape.warps,
            shared_bytes: shared_bytes(config, device_rows.shape),
        };
        let wide_kernel = self.kernels.wide_attention.as_ref().filter(|_| device_rows.shape.is_wide);

        // SAFETY: the reasons on `CudaOps` hold, and a kernel that reads relative terms has them.
        unsafe { self.gpu.launch(wide_kernel.unwrap_or(&self.kernels.attention), launch, &arguments) }
    }

    /// The arguments of `attention.cu`.
    fn paged_attention_arguments(
        &self,
        rows: Rows,
        layer: usize,
        window: Option<usize>,
        sinks: Option<&Memory>,
    ) -> Vec<Argument> {
        let config = &self.config;
        vec![
            Pointer(self.workspace.qkv.start()),
            Pointer(self.layer_pages(layer)),
            Pointer(self.pass.page_table),
            Pointer(self.pass.rows(rows).tiles),
            Pointer(self.workspace.partials.start()),
            Pointer(self.workspace.finished_parts.start()),
            Count(config.num_heads),
            Count(config.num_kv_heads),
            Count(config.head_dim),
            Count(window.unwrap_or(NO_WINDOW)),
            Float(config.query_pre_attn_scalar.powf(-0.5)),
            Float(config.attn_softcap.unwrap_or(NO_SOFTCAP)),
            Pointer(address_or_null(sinks)),
        ]
    }

    /// The arguments of `whole_attention.cu`.
    fn whole_attention_arguments(
        &self,
        rows: Rows,
        window: Option<usize>,
        relative: Option<&Relative>,
    ) -> Vec<Argument> {
        let config = &self.config;
        let [bias, position_table, row_by_distance] = Relative::addresses(relative);
        let (before, after) = config.reach(window);
        vec![
            Pointer(self.workspace.qkv.start()),
            Pointer(self.pass.rows(rows).tiles),
            Pointer(bias),
            Pointer(position_table),
            Pointer(row_by_distance),
            Count(self.capacity.context - 1),
            Count(config.num_heads),
            Count(config.head_dim),
            Count(before),
            Count(after),
            Float(config.query_pre_attn_scalar.powf(-0.5)),
        ]
    }
}
