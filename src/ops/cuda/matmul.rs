//! Matmuls with 32-bit sums: in cuBLAS, or in cuBLASLt for eight bits and where a bias is to be added on the way out.
//!
//! Both libraries compute C = alpha A B + beta C on column-major matrices, so they see each of ours transposed. They
//! are therefore asked for the transpose of `output`, which is `weights` times the transpose of `input`.

use std::ffi::c_void;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use cudarc::cublas::{self, sys as blas};
use cudarc::cublaslt::result::{self as lt, CublasError};
use cudarc::cublaslt::sys as lt_sys;

use super::format::Format;
use super::gpu::{Address, Gpu, Memory};
use crate::ops::ModelConfig;

/// The memory that cuBLASLt may use. NVIDIA recommends this much for Hopper, and less for older cards.
pub const WORKSPACE_BYTES: usize = 32 << 20;

static ALPHA: f32 = 1.0;
static INTEGER_ALPHA: i32 = 1;
/// Its bits are those of the integer 0 too.
static BETA: f32 = 0.0;

/// A row-major matrix whose rows may have gaps between them.
pub struct Strided {
    pub address: Address,
    /// The values from the start of one row to the start of the next.
    pub stride: usize,
}

/// What becomes of the sums.
#[derive(Clone, Copy)]
pub enum Epilogue {
    /// They are stored as the matmul's [`Format`] has them.
    Plain,
    /// The address is that of a BF16 value for each output.
    Bf16WithBias(Address),
    F32,
}

/// `output` = `input` times the transpose of `weights`. Every row starts on a multiple of 16 bytes.
pub struct Matmul {
    pub format: Format,
    pub rows: usize,
    pub in_features: usize,
    pub out_features: usize,
    /// `rows` x `in_features`.
    pub input: Strided,
    /// `out_features` x `in_features`, row-major and without gaps.
    pub weights: Address,
    /// `rows` x `out_features`.
    pub output: Strided,
    pub epilogue: Epilogue,
}

/// An object of cuBLASLt, which is destroyed with this.
struct Owned<T> {
    handle: *mut T,
    destroy: unsafe fn(*mut T) -> Result<(), CublasError>,
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and this is its only owner. A failure can only leak it.
        let _ = unsafe { (self.destroy)(self.handle) };
    }
}

// SAFETY: cuBLASLt's objects are tied to no thread.
unsafe impl<T> Send for Owned<T> {}

/// What cuBLASLt needs from one call to the next.
struct Lt {
    library: Owned<lt_sys::cublasLtContext>,
    preference: Owned<lt_sys::cublasLtMatmulPreferenceOpaque_t>,
    workspace: Memory,
}

/// One matmul as cuBLASLt sees it, with the kernel that it has chosen.
struct LtPlan {
    operation: Owned<lt_sys::cublasLtMatmulDescOpaque_t>,
    weights: Owned<lt_sys::cublasLtMatrixLayoutOpaque_t>,
    input: Owned<lt_sys::cublasLtMatrixLayoutOpaque_t>,
    output: Owned<lt_sys::cublasLtMatrixLayoutOpaque_t>,
    choice: lt_sys::cublasLtMatmulHeuristicResult_t,
}

/// Whether a model has matmuls for cuBLASLt.
pub fn needs_lt(config: &ModelConfig, format: Format) -> bool {
    format.is_eight_bit() || config.may_have_biases()
}

/// One model's way to a GPU's matmuls.
pub struct Matmuls {
    gpu: Arc<Gpu>,
    lt: Option<Lt>,
}

impl Matmuls {
    /// The GPU must be bound.
    pub fn new(gpu: Arc<Gpu>, needs_lt: bool) -> Result<Self> {
        let lt = needs_lt.then(|| Lt::new(&gpu)).transpose()?;
        Ok(Self { gpu, lt })
    }

    /// Fails unless cuBLASLt has a kernel for an eight-bit matrix of this size, from a single row to `max_rows`. It
    /// chooses by the rows too, and a refusal in mid-pass would cost the device.
    pub fn check_support(
        &self,
        format: Format,
        in_features: usize,
        out_features: usize,
        max_rows: usize,
    ) -> Result<()> {
        let lt = self.lt.as_ref().context("this model was not set up for cuBLASLt")?;
        for rows in [1, 17, 1024, max_rows] {
            let input = Strided { address: 0, stride: in_features };
            let output = Strided { address: 0, stride: out_features };
            let matmul = Matmul {
                format,
                rows,
                in_features,
                out_features,
                input,
                weights: 0,
                output,
                epilogue: Epilogue::Plain,
            };

            lt.plan(&matmul).with_context(|| {
                format!("cuBLASLt has no eight-bit product of {rows} x {in_features} x {out_features} here; use bf16")
            })?;
        }
        Ok(())
    }

    /// Queues a matmul, unless it has no rows.
    ///
    /// # Safety
    /// The GPU must be bound, no other thread may be using it, and the matrices must be live and that large.
    pub unsafe fn run(&self, matmul: &Matmul) -> Result<()> {
        if matmul.rows == 0 {
            return Ok(());
        }

        // SAFETY: the caller's promises are those that each of these needs.
        unsafe {
            match (matmul.format, matmul.epilogue) {
                (Format::Bf16, Epilogue::Plain) => self.in_cublas(matmul, blas::cudaDataType::CUDA_R_16BF),
                (Format::Bf16, Epilogue::F32) => self.in_cublas(matmul, blas::cudaDataType::CUDA_R_32F),
                _ => {
                    let lt = self.lt.as_ref().context("this model was not set up for cuBLASLt")?;
                    lt.run(&self.gpu, matmul).context("a cuBLASLt product failed")
                }
            }
        }
    }

    /// # Safety
    /// As for [`run`](Self::run).
    unsafe fn in_cublas(&self, matmul: &Matmul, output_type: blas::cudaDataType) -> Result<()> {
        use blas::cublasOperation_t::{CUBLAS_OP_N, CUBLAS_OP_T};
        use blas::cudaDataType::CUDA_R_16BF;

        let Matmul { rows, in_features, out_features, input, weights, output, .. } = matmul;

        // SAFETY: the caller vouches for the matrices, and the two factors are constants.
        let queued = unsafe {
            cublas::result::gemm_ex(
                self.gpu.cublas(),
                CUBLAS_OP_T,
                CUBLAS_OP_N,
                *out_features as i32,
                *rows as i32,
                *in_features as i32,
                pointer_to(&ALPHA),
                *weights as *const c_void,
                CUDA_R_16BF,
                *in_features as i32,
                input.address as *const c_void,
                CUDA_R_16BF,
                input.stride as i32,
                pointer_to(&BETA),
                output.address as *mut c_void,
                output_type,
                output.stride as i32,
                blas::cublasComputeType_t::CUBLAS_COMPUTE_32F,
                blas::cublasGemmAlgo_t::CUBLAS_GEMM_DEFAULT,
            )
        };
        queued.context("a cuBLAS product failed")
    }
}

fn pointer_to<T>(value: &T) -> *const c_void {
    std::ptr::from_ref(value).cast()
}

impl Lt {
    fn new(gpu: &Gpu) -> Result<Self> {
        use lt_sys::cublasLtMatmulPreferenceAttributes_t::*;
        /// The heuristic assumes 256 bytes unless it is told, and some matrices start in the middle of a row.
        const ALIGNMENT: u32 = 16;

        let library = Owned { handle: lt::create_handle()?, destroy: lt::destroy_handle };
        let preference = Owned { handle: lt::create_matmul_pref()?, destroy: lt::destroy_matmul_pref };
        let prefer = |attribute, value: &[u8]| {
            // SAFETY: the handle is live, and the value is copied before the call returns.
            unsafe { lt::set_matmul_pref_attribute(preference.handle, attribute, value.as_ptr().cast(), value.len()) }
        };

        // A matmul that is split along its inner dimension must sum its parts in FP32.
        let reduction = lt_sys::cublasLtReductionScheme_t::CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE as u32;
        prefer(CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK, &reduction.to_ne_bytes())?;
        prefer(CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, &(WORKSPACE_BYTES as u64).to_ne_bytes())?;
        for attribute in [
            CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES,
            CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_B_BYTES,
            CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_C_BYTES,
            CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_D_BYTES,
        ] {
            prefer(attribute, &ALIGNMENT.to_ne_bytes())?;
        }

        Ok(Self { library, preference, workspace: gpu.allocate(WORKSPACE_BYTES)? })
    }

    /// The description of a matmul that transposes its first matrix. FP8's fast accumulation is off by default.
    fn operation(matmul: &Matmul) -> Result<Owned<lt_sys::cublasLtMatmulDescOpaque_t>> {
        use lt_sys::cublasComputeType_t::{CUBLAS_COMPUTE_32F, CUBLAS_COMPUTE_32I};
        use lt_sys::cublasLtMatmulDescAttributes_t::*;

        let handle = match matmul.format {
            Format::Bf16 | Format::Fp8 => lt::create_matmul_desc(CUBLAS_COMPUTE_32F, lt_sys::cudaDataType::CUDA_R_32F)?,
            Format::Int8 { .. } => lt::create_matmul_desc(CUBLAS_COMPUTE_32I, lt_sys::cudaDataType::CUDA_R_32I)?,
        };
        let operation = Owned { handle, destroy: lt::destroy_matmul_desc };
        let set = |attribute, value: &[u8]| {
            // SAFETY: the handle is live, and the value is copied before the call returns.
            unsafe { lt::set_matmul_desc_attribute(handle, attribute, value.as_ptr().cast(), value.len()) }
        };

        set(CUBLASLT_MATMUL_DESC_TRANSA, &(blas::cublasOperation_t::CUBLAS_OP_T as i32).to_ne_bytes())?;
        if let Epilogue::Bf16WithBias(bias) = matmul.epilogue {
            let epilogue = lt_sys::cublasLtEpilogue_t::CUBLASLT_EPILOGUE_BIAS as u32;
            set(CUBLASLT_MATMUL_DESC_EPILOGUE, &epilogue.to_ne_bytes())?;
            set(CUBLASLT_MATMUL_DESC_BIAS_POINTER, &bias.to_ne_bytes())?;
        }
        Ok(operation)
    }

    /// The layout of one of our matrices, whose rows are cuBLASLt's columns.
    fn layout(
        value_type: lt_sys::cudaDataType,
        rows: usize,
        columns: usize,
        stride: usize,
    ) -> Result<Owned<lt_sys::cublasLtMatrixLayoutOpaque_t>> {
        let handle = lt::create_matrix_layout(value_type, columns as u64, rows as u64, stride as i64)?;
        Ok(Owned { handle, destroy: lt::destroy_matrix_layout })
    }

    /// It touches no matrix.
    fn plan(&self, matmul: &Matmul) -> Result<LtPlan> {
        use lt_sys::cudaDataType::{CUDA_R_8F_E4M3, CUDA_R_8I, CUDA_R_16BF, CUDA_R_32I};

        let &Matmul { format, rows, in_features, out_features, .. } = matmul;
        let (value_type, sum_type) = match format {
            Format::Bf16 => (CUDA_R_16BF, CUDA_R_16BF),
            Format::Fp8 => (CUDA_R_8F_E4M3, CUDA_R_16BF),
            Format::Int8 { .. } => (CUDA_R_8I, CUDA_R_32I),
        };

        let operation = Self::operation(matmul)?;
        let weights = Self::layout(value_type, out_features, in_features, in_features)?;
        let input = Self::layout(value_type, rows, in_features, matmul.input.stride)?;
        let output = Self::layout(sum_type, rows, out_features, matmul.output.stride)?;

        // The library remembers its choices, so this is quick for a shape that it has seen.
        // SAFETY: every handle is live.
        let choice = unsafe {
            lt::get_matmul_algo_heuristic(
                self.library.handle,
                operation.handle,
                weights.handle,
                input.handle,
                output.handle,
                output.handle,
                self.preference.handle,
            )
        }?;
        ensure!(choice.workspaceSize <= WORKSPACE_BYTES, "the algorithm needs more memory than it was offered");
        Ok(LtPlan { operation, weights, input, output, choice })
    }

    /// # Safety
    /// As for [`Matmuls::run`].
    unsafe fn run(&self, gpu: &Gpu, matmul: &Matmul) -> Result<()> {
        let LtPlan { operation, weights, input, output, choice } = self.plan(matmul)?;
        let alpha = match matmul.format {
            Format::Bf16 | Format::Fp8 => pointer_to(&ALPHA),
            Format::Int8 { .. } => pointer_to(&INTEGER_ALPHA),
        };

        // SAFETY: the caller vouches for the matrices, every handle is live, and the workspace is as large as is said.
        unsafe {
            lt::matmul(
                self.library.handle,
                operation.handle,
                alpha,
                pointer_to(&BETA),
                matmul.weights as *const c_void,
                weights.handle,
                matmul.input.address as *const c_void,
                input.handle,
                matmul.output.address as *const c_void,
                output.handle,
                matmul.output.address as *mut c_void,
                output.handle,
                &raw const choice.algo,
                self.workspace.start() as *mut c_void,
                WORKSPACE_BYTES,
                gpu.stream.cu_stream().cast(),
            )
        }?;
        Ok(())
    }
}
