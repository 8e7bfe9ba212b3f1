//! One GPU: its stream, its memory, and the two ways to give it work.

use std::ffi::c_void;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use candle_core::{CudaDevice, DType, Device, Storage, Tensor};
use cudarc::cublas::{self, sys as blas};
use cudarc::driver::{CudaContext, CudaFunction, CudaStream, DevicePtr, result, sys};

/// The release of the toolkit that compiled the kernels.
const TOOLKIT: &str = env!("SHIELDSERVE_CUDA_RELEASE");

/// The newest CUDA release that the driver supports.
pub fn driver_release() -> Result<(u32, u32)> {
    let mut version = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::cuDriverGetVersion(&mut version) }.result()?;
    Ok((version as u32 / 1000, version as u32 % 1000 / 10))
}

/// The number of GPUs. The error says why there is none.
pub fn device_count() -> Result<usize> {
    let hint =
        "check `nvidia-smi` and CUDA_VISIBLE_DEVICES, start a container with `--gpus all`, or pass `--device cpu`";
    let count = CudaContext::device_count().map_err(|error| anyhow!("no CUDA device was found ({error}); {hint}"))?;
    ensure!(count > 0, "no CUDA device was found; {hint}");
    Ok(count as usize)
}

fn check_driver(driver: (u32, u32), toolkit: &str) -> Result<()> {
    let (major, minor) = toolkit.split_once('.').context("the toolkit's release is malformed")?;
    ensure!(
        driver >= (major.parse()?, minor.parse()?),
        "the driver supports CUDA {}.{}, and this build needs {toolkit} (driver 580 or newer for 13.0); update the \
         driver, or build with a toolkit that it supports",
        driver.0,
        driver.1
    );
    Ok(())
}

fn check_card(name: &str, (major, minor): (i32, i32)) -> Result<()> {
    ensure!(
        major >= 8,
        "{name} has compute capability {major}.{minor}, and BF16 tensor cores need 8.0 or newer (A10, A100, L4, L40S, \
         H100); use such a card, or pass `--device cpu`"
    );
    Ok(())
}

/// Device memory, which a candle tensor owns.
pub struct Memory {
    _tensor: Tensor,
    address: u64,
    bytes: usize,
}

impl Memory {
    /// The address `offset` bytes in.
    pub fn at(&self, offset: usize) -> u64 {
        assert!(offset <= self.bytes, "offset {offset} into {} bytes", self.bytes);
        self.address + offset as u64
    }
}

/// A kernel's argument. Counts become `int`.
#[derive(Clone, Copy)]
pub enum Argument {
    Pointer(u64),
    Count(usize),
    Float(f32),
}

pub struct Launch {
    pub grid: (usize, usize),
    pub threads: usize,
    pub shared_bytes: usize,
}

/// A row-major BF16 matrix: its address, and the elements from one row to the next.
pub type Strided = (u64, usize);

pub struct Gpu {
    device: CudaDevice,
    pub stream: Arc<CudaStream>,
    pub name: String,
    pub capability: (i32, i32),
    pub processors: usize,
}

impl Gpu {
    pub fn open(ordinal: usize) -> Result<Self> {
        let count = device_count()?;
        ensure!(
            ordinal < count,
            "there is no cuda:{ordinal}: this machine has {count} CUDA device(s), numbered from 0"
        );
        check_driver(driver_release()?, TOOLKIT)?;
        let context = CudaContext::new(ordinal).with_context(|| format!("cannot open cuda:{ordinal}"))?;
        let (name, capability) = (context.name()?, context.compute_capability()?);
        check_card(&format!("cuda:{ordinal} ({name})"), capability)?;
        let processors = context.attribute(sys::CUdevice_attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)? as usize;
        // candle's default is a stream for each thread, and nothing orders those against each other.
        let device = Device::new_cuda_with_stream(ordinal)?.as_cuda_device()?.clone();
        // SAFETY: all work goes to the one stream, so no event is needed to order it. Split products must not be
        // summed in BF16, and that flag with the default mode, which is 0, is a valid mode for a live handle.
        unsafe {
            device.disable_event_tracking();
            let mode = blas::cublasMath_t::CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION;
            blas::cublasSetMathMode(*device.cublas_handle().handle(), mode).result()?;
        }
        Ok(Self { stream: device.cuda_stream(), device, name, capability, processors })
    }

    /// Makes this GPU the calling thread's.
    pub fn bind(&self) -> Result<()> {
        Ok(self.stream.context().bind_to_thread()?)
    }

    /// The device, for models that are written in tensor operations. Those allocate as they go, so the pool is told to
    /// keep what is freed: by default it gives it back at every wait.
    pub fn for_tensors(&self) -> Result<Device> {
        self.bind()?;
        if self.stream.context().attribute(sys::CUdevice_attribute::CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED)? != 0 {
            let (mut pool, mut threshold) = (std::ptr::null_mut(), u64::MAX);
            // SAFETY: the device is open, both pointers are to live values, and this attribute is a 64-bit integer.
            unsafe {
                sys::cuDeviceGetDefaultMemPool(&mut pool, self.stream.context().cu_device()).result()?;
                let attribute = sys::CUmemPool_attribute::CU_MEMPOOL_ATTR_RELEASE_THRESHOLD;
                sys::cuMemPoolSetAttribute(pool, attribute, (&raw mut threshold).cast()).result()?;
            }
        }
        Ok(Device::Cuda(self.device.clone()))
    }

    /// Free and total bytes.
    pub fn memory(&self) -> Result<(usize, usize)> {
        Ok(self.stream.context().mem_get_info()?)
    }

    pub fn allocate(&self, bytes: usize) -> Result<Memory> {
        // SAFETY: the bytes are never read as a tensor, and kernels write what they later read.
        let tensor = unsafe { Tensor::empty(bytes, DType::U8, &Device::Cuda(self.device.clone())) };
        let tensor = tensor.with_context(|| {
            let free = self.memory().map_or(0, |(free, _)| free >> 20);
            format!("cannot allocate {} MiB on {}, which reports {free} MiB free", bytes.div_ceil(1 << 20), self.name)
        })?;
        let address = match &*tensor.storage_and_layout().0 {
            Storage::Cuda(storage) => storage.as_cuda_slice::<u8>()?.device_ptr(&self.stream).0,
            _ => unreachable!("the tensor was made on a CUDA device"),
        };
        Ok(Memory { _tensor: tensor, address, bytes })
    }

    /// Copies `bytes` to `offset` in `memory`, and waits.
    pub fn upload(&self, memory: &Memory, offset: usize, bytes: &[u8]) -> Result<()> {
        assert!(offset + bytes.len() <= memory.bytes);
        self.bind()?;
        // SAFETY: the target is in bounds, and the source outlives the wait.
        unsafe { result::memcpy_htod_async(memory.at(offset), bytes, self.stream.cu_stream()) }?;
        Ok(self.stream.synchronize()?)
    }

    /// Waits, and returns `count` values from `offset` bytes into `memory`.
    pub fn download<T: bytemuck::Pod>(&self, memory: &Memory, offset: usize, count: usize) -> Result<Vec<T>> {
        assert!(offset + count * size_of::<T>() <= memory.bytes);
        let mut values = vec![T::zeroed(); count];
        self.bind()?;
        // SAFETY: the source is in bounds, and the target outlives the wait.
        unsafe { result::memcpy_dtoh_async(&mut values, memory.at(offset), self.stream.cu_stream()) }?;
        self.stream.synchronize()?;
        Ok(values)
    }

    pub fn function(&self, name: &str, module: &str, ptx: &str) -> Result<CudaFunction> {
        let function = self.device.get_or_load_custom_func(name, module, ptx);
        Ok(function.with_context(|| format!("the driver cannot load the kernel {name}"))?.into_cuda_function())
    }

    /// Queues a kernel, unless its grid is empty.
    ///
    /// # Safety
    /// This GPU must be bound, `arguments` must match the kernel's parameters, and all that it accesses must be live.
    pub unsafe fn launch<const N: usize>(
        &self,
        kernel: &CudaFunction,
        launch: Launch,
        arguments: [Argument; N],
    ) -> Result<()> {
        if launch.grid.0 == 0 {
            return Ok(());
        }
        // The driver reads as many bytes as each parameter has, and on a little-endian host those come first.
        let mut values = arguments.map(|argument| match argument {
            Argument::Pointer(address) => address,
            Argument::Count(count) => count.min(i32::MAX as usize / 2) as u64,
            Argument::Float(value) => value.to_bits().into(),
        });
        let mut pointers = values.each_mut().map(|value| std::ptr::from_mut(value).cast::<c_void>());
        let (grid, block) = ((launch.grid.0 as u32, launch.grid.1 as u32, 1), (launch.threads as u32, 1, 1));
        // SAFETY: by the caller's promise. The driver copies the arguments before it returns.
        Ok(unsafe {
            result::launch_kernel(
                kernel.cu_function(),
                grid,
                block,
                launch.shared_bytes as u32,
                self.stream.cu_stream(),
                &mut pointers,
            )
        }?)
    }

    /// Queues `out` = `x` times the transpose of `weights`, in BF16 with FP32 sums, unless there are no rows.
    ///
    /// # Safety
    /// This GPU must be bound, no other thread may be using it, and the three matrices must be live and that large.
    pub unsafe fn product(
        &self,
        [rows, outputs, inputs]: [usize; 3],
        x: Strided,
        weights: u64,
        out: Strided,
    ) -> Result<()> {
        if rows == 0 {
            return Ok(());
        }
        use blas::cublasOperation_t::{CUBLAS_OP_N, CUBLAS_OP_T};
        let (one, zero, bf16) = (1.0_f32, 0.0_f32, blas::cudaDataType::CUDA_R_16BF);
        // SAFETY: by the caller's promise. cuBLAS is column-major, so it computes the transpose of `out`.
        unsafe {
            cublas::result::gemm_ex(
                *self.device.cublas_handle().handle(),
                CUBLAS_OP_T,
                CUBLAS_OP_N,
                outputs as i32,
                rows as i32,
                inputs as i32,
                (&raw const one).cast(),
                weights as *const c_void,
                bf16,
                inputs as i32,
                x.0 as *const c_void,
                bf16,
                x.1 as i32,
                (&raw const zero).cast(),
                out.0 as *mut c_void,
                bf16,
                out.1 as i32,
                blas::cublasComputeType_t::CUBLAS_COMPUTE_32F,
                blas::cublasGemmAlgo_t::CUBLAS_GEMM_DEFAULT,
            )
        }
        .context("a cuBLAS product failed")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_driver_or_card_is_named_with_what_is_needed() {
        let driver = check_driver((12, 8), "13.0").unwrap_err().to_string();
        assert!(driver.contains("supports CUDA 12.8") && driver.contains("needs 13.0"), "{driver}");
        assert!(check_driver((13, 0), "13.0").is_ok() && check_driver((13, 0), "12.10").is_ok());
        let card = check_card("Tesla T4", (7, 5)).unwrap_err().to_string();
        assert!(card.contains("Tesla T4 has compute capability 7.5") && card.contains("8.0"), "{card}");
        assert!(check_card("A100", (8, 0)).is_ok());
    }
}
