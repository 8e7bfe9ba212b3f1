//! A model's matrices and relative terms on a GPU.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use half::bf16;

use super::format::Format;
use super::gpu::Argument::{Count, Pointer};
use super::gpu::{Address, Gpu, Memory};
use super::kernels::Kernels;
use super::layout::BF16_BYTES;
use super::matmul::Epilogue;
use crate::checkpoint::Weight;
use crate::ops::{Linear, RelativePositions, RelativeTerms};

/// Weights go to the device in pieces of this many bytes, so the host never holds more than one. Nor does the
/// device, of those that it quantises.
const UPLOAD_BYTES: usize = 64 << 20;

fn to_bf16<'a>(values: impl IntoIterator<Item = &'a f32>) -> Vec<bf16> {
    values.into_iter().copied().map(bf16::from_f32).collect()
}

/// A row-major matrix, and a bias for each of its rows if it has one. Its clones share their memory.
#[derive(Clone)]
pub struct Matrix {
    memory: Arc<Memory>,
    pub format: Format,
    /// In eight bits, a BF16 scale for each row.
    pub scales: Option<Arc<Memory>>,
    bias: Option<Arc<Memory>>,
    pub rows: usize,
    pub columns: usize,
}

impl Matrix {
    /// The rows of `parts`, one after another. `kernels` must be those of `format`, unless that is BF16.
    pub fn upload(gpu: &Gpu, kernels: &Kernels, format: Format, parts: &[Linear]) -> Result<Self> {
        let rows = parts.iter().map(|part| part.weight.rows).sum();
        let columns = parts[0].weight.columns;
        let bias = to_bf16(&Linear::joined_bias(parts));

        let matrix = Self {
            memory: Arc::new(gpu.allocate(format.value_bytes() * rows * columns)?),
            format,
            scales: format.is_eight_bit().then(|| gpu.allocate(BF16_BYTES * rows).map(Arc::new)).transpose()?,
            bias: if bias.is_empty() { None } else { Some(Arc::new(gpu.copy_of(&bias)?)) },
            rows,
            columns,
        };

        let rows_per_piece = UPLOAD_BYTES / (BF16_BYTES * columns);
        let mut next_row = 0;
        for Linear { weight, .. } in parts {
            for start in (0..weight.rows).step_by(rows_per_piece) {
                let piece = start..weight.rows.min(start + rows_per_piece);
                matrix.fill(gpu, kernels, next_row, weight, piece.clone())?;
                next_row += piece.len();
                weight.release(piece);
            }
        }
        Ok(matrix)
    }

    /// Sets the rows from `first_row` on to a `piece` of `weight`.
    fn fill(&self, gpu: &Gpu, kernels: &Kernels, first_row: usize, weight: &Weight, piece: Range<usize>) -> Result<()> {
        let offset = self.offset_of(first_row);
        let Some(scales) = &self.scales else {
            return gpu.upload(&self.memory, offset, &weight.bf16_bytes(piece));
        };

        let stored = self.format.stored_type().and_then(|wanted| weight.quantised(wanted, piece.clone()));
        if let Some((bytes, stored_scales)) = stored {
            gpu.upload(scales, BF16_BYTES * first_row, bytemuck::cast_slice(&to_bf16(stored_scales)))?;
            return gpu.upload(&self.memory, offset, bytes);
        }

        let kernels = kernels.eight_bit.as_ref().context("the kernels for eight bits are not loaded")?;
        let unquantised = gpu.copy_of(&weight.bf16_bytes(piece.clone()))?;
        let arguments = [
            Pointer(unquantised.start()),
            Pointer(self.row(first_row)),
            Pointer(scales.at(BF16_BYTES * first_row)),
            Count(self.columns),
            Count(self.format.rotation_size(self.columns)),
        ];
        // SAFETY: the upload has bound the GPU, the piece lies within the matrix, and its source outlives the wait.
        unsafe { gpu.launch(&kernels.quantise_weights, super::long_rows(piece.len(), self.columns), &arguments) }?;
        Ok(gpu.stream.synchronize()?)
    }

    fn offset_of(&self, row: usize) -> usize {
        self.format.value_bytes() * row * self.columns
    }

    pub fn row(&self, row: usize) -> Address {
        self.memory.at(self.offset_of(row))
    }

    /// How a matmul with the rows from `first_row` on ends.
    pub fn epilogue(&self, first_row: usize) -> Epilogue {
        match &self.bias {
            Some(bias) => Epilogue::Bf16WithBias(bias.at(BF16_BYTES * first_row)),
            None => Epilogue::Plain,
        }
    }
}

/// [`RelativeTerms`], as `Problem` in `kernels/whole_attention.cu` describes them.
pub enum Relative {
    Bias(Memory),
    Disentangled { table: Memory, row_by_distance: Memory },
}

impl Relative {
    /// For sequences of up to `context` tokens.
    pub fn upload(gpu: &Gpu, terms: &RelativeTerms, positions: RelativePositions, context: usize) -> Result<Self> {
        match terms {
            RelativeTerms::Bias(bias) => Ok(Self::Bias(gpu.copy_of(&positions.bias_by_distance(bias, context))?)),
            RelativeTerms::Disentangled { queries, keys } => {
                let width = keys.len() / positions.rows();
                let rows = queries.chunks(width).zip(keys.chunks(width));
                let table = to_bf16(rows.flat_map(|(query, key)| query.iter().chain(key)));

                Ok(Self::Disentangled {
                    table: gpu.copy_of(&table)?,
                    row_by_distance: gpu.copy_of(&positions.row_by_distance(context))?,
                })
            }
        }
    }

    /// The kernel's `bias`, `position_table` and `row_by_distance`. Those that the model lacks are null.
    pub fn addresses(relative: Option<&Self>) -> [Address; 3] {
        match relative {
            None => [0; 3],
            Some(Self::Bias(bias)) => [bias.start(), 0, 0],
            Some(Self::Disentangled { table, row_by_distance }) => [0, table.start(), row_by_distance.start()],
        }
    }
}
