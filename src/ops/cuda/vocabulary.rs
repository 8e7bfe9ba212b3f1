//! The steps that need the logits of every token: choosing the next one, and the probability of each in a text.

use anyhow::{Result, ensure};
use cudarc::driver::CudaFunction;

use super::CudaOps;
use super::constants::VOCABULARY_THREADS;
use super::gpu::Argument::{self, Count, Pointer};
use super::gpu::{Address, Launch};
use super::layout::{F32_BYTES, vocabulary_slice};
use super::matmul::{Epilogue, Matmul, Strided};
use super::weights::Matrix;
use crate::batch::Pass;
use crate::ops::Rows;

impl CudaOps {
    pub(super) fn launch_choices(&mut self, pass: &Pass, vocabulary: &Matrix) -> Result<()> {
        let rows = pass.choices.len();
        let states = self.workspace.branch.start();
        let tokens = self.transfer.device_results.at(F32_BYTES * self.early_results);
        self.early_results += rows;

        let outputs = Pointer(self.residual(Rows::Outputs(pass)));
        let gathering = [outputs, Pointer(self.pass.choices), Pointer(states), Count(self.config.hidden_size)];
        let launch = Launch { grid: (rows, 1), threads: VOCABULARY_THREADS, shared_bytes: 0 };
        let choosing = [Pointer(self.workspace.softmaxes.start()), Pointer(tokens)];

        // SAFETY: the reasons on `CudaOps` hold, and the last layer has no more use for `branch`.
        unsafe {
            self.gpu.launch(&self.kernels.gather_states, launch, &gathering)?;
            self.reduce_vocabulary(rows, states, vocabulary, &self.kernels.choose_in_slice, &choosing)
        }
    }

    pub(super) fn launch_log_probabilities(&mut self, pass: &Pass, vocabulary: &Matrix) -> Result<()> {
        let rows = pass.tokens.len();
        let results = self.transfer.device_results.start();
        let arguments = [Pointer(self.pass.tokens), Pointer(self.workspace.softmaxes.start()), Pointer(results)];

        // SAFETY: the reasons on `CudaOps` hold.
        unsafe {
            let kernel = &self.kernels.add_vocabulary_slice;
            self.reduce_vocabulary(rows, self.normed(Rows::All(pass)), vocabulary, kernel, &arguments)?;
            self.transfer.request_results(results, rows)
        }
    }

    /// Computes the logits of all tokens for `rows` rows of BF16, a slice at a time. After each it launches a `kernel` of
    /// `vocabulary.cu`, with the slice and then the `trailing` arguments.
    ///
    /// # Safety
    /// The reasons on `CudaOps` must hold for `input` and for those arguments.
    unsafe fn reduce_vocabulary(
        &self,
        rows: usize,
        input: Address,
        vocabulary: &Matrix,
        kernel: &CudaFunction,
        trailing: &[Argument],
    ) -> Result<()> {
        let fits = vocabulary.rows <= self.config.vocab_size && rows <= self.config.vocabulary_rows(self.capacity.rows);
        ensure!(fits, "the logits of the vocabulary are larger than the workspace");

        let slice = vocabulary_slice(vocabulary.rows);
        let logits = self.workspace.logit_slice.start();

        for first_token in (0..vocabulary.rows).step_by(slice) {
            let count = slice.min(vocabulary.rows - first_token);
            let matmul = Matmul {
                format: vocabulary.format,
                rows,
                in_features: vocabulary.columns,
                out_features: count,
                input: Strided { address: input, stride: vocabulary.columns },
                weights: vocabulary.row(first_token),
                output: Strided { address: logits, stride: slice },
                epilogue: Epilogue::F32,
            };
            let leading = [Pointer(logits), Count(slice), Count(first_token), Count(count)];
            let launch = Launch { grid: (rows, 1), threads: VOCABULARY_THREADS, shared_bytes: 0 };

            // SAFETY: the caller vouches for the input and the trailing arguments, and the slice is checked above.
            unsafe {
                self.matmuls.run(&matmul)?;
                self.gpu.launch(kernel, launch, &[&leading, trailing].concat())?;
            }
        }
        Ok(())
    }
}
