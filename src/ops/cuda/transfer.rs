//! What crosses the bus in a pass: one upload of its indices, and one download of its results.

use std::sync::Arc;

use anyhow::Result;
use cudarc::driver::{CudaEvent, DeviceRepr, PinnedHostSlice, ValidAsZeroBits, result, sys};

use super::constants::TILE_WORDS;
use super::gpu::{Address, Gpu, Memory};
use super::layout::F32_BYTES;
use super::tiles::{BlockShape, Target, Tiling, max_tiles};
use crate::batch::{MAX_CHOICES, MAX_OUTPUTS, MAX_TABLE, Output, Pass};
use crate::ops::{Capacity, ModelConfig, Rows};

/// Everything that a pass uploads is made of 32-bit words.
const WORD_BYTES: usize = size_of::<u32>();

/// Where the arrays of a [`Pass`] are on the device.
#[derive(Clone, Copy, Default)]
pub struct DevicePass {
    pub tokens: Address,
    pub pages: Address,
    pub page_table: Address,
    pub output_rows: Address,
    pub choices: Address,
    pub all: DeviceRows,
    pub outputs: DeviceRows,
}

impl DevicePass {
    pub fn rows(&self, rows: Rows) -> DeviceRows {
        match rows {
            Rows::All(_) => self.all,
            Rows::Outputs(_) => self.outputs,
        }
    }
}

/// What RoPE and attention need to know about some [`Rows`].
#[derive(Clone, Copy, Default)]
pub struct DeviceRows {
    pub positions: Address,
    pub tiles: Address,
    pub tile_count: usize,
    pub shape: BlockShape,
}

/// Page-locked host memory. cudarc's own accessors each wait on an event, so the address is taken only once.
struct Pinned<T> {
    owner: PinnedHostSlice<T>,
    address: usize,
}

impl<T: DeviceRepr + ValidAsZeroBits + bytemuck::Pod> Pinned<T> {
    fn new(gpu: &Gpu, len: usize) -> Result<Self> {
        // cudarc's default is write-combined memory, which is slow to read.
        const NO_FLAGS: u32 = 0;

        // SAFETY: the memory is zeroed below, before anything reads it.
        let mut owner = unsafe { gpu.stream.context().alloc_pinned_with_flags(len, NO_FLAGS) }?;
        let values = owner.as_mut_slice()?;
        values.fill(T::zeroed());

        let address = values.as_mut_ptr().expose_provenance();
        Ok(Self { owner, address })
    }

    /// The first `len` values.
    ///
    /// # Safety
    /// No copy to or from this memory may be under way.
    unsafe fn prefix(&mut self, len: usize) -> &mut [T] {
        assert!(len <= self.owner.len());
        // SAFETY: `owner` keeps that many initialised values alive, and the device is not using them.
        unsafe { std::slice::from_raw_parts_mut(std::ptr::with_exposed_provenance_mut(self.address), len) }
    }
}

/// The buffers of both copies, on the host and on the device.
pub struct Transfer {
    gpu: Arc<Gpu>,
    /// The arrays of a pass, one after another, while they are being put together.
    words: Vec<u32>,
    host_words: Pinned<u32>,
    device_words: Memory,
    pub device_results: Memory,
    host_results: Pinned<f32>,
    /// How many values the last download was for.
    result_count: usize,
    /// Marks the end of a pass. Waiting on it sleeps, where waiting on the stream would spin on a core.
    done: CudaEvent,
    /// Whether a copy may still be using the pinned buffers.
    in_flight: bool,
}

impl Transfer {
    /// The most bytes that a pass of `rows` tokens uploads.
    pub fn upload_bytes(config: &ModelConfig, rows: usize) -> usize {
        // Each row has a token, a page and a position. Each output has a row and a position.
        let page_table = if config.has_kv_cache() { MAX_TABLE } else { 0 };
        let words = 3 * rows + 2 * MAX_OUTPUTS + MAX_CHOICES + page_table + TILE_WORDS * max_tiles(config, rows);
        WORD_BYTES * words
    }

    pub fn new(gpu: Arc<Gpu>, config: &ModelConfig, capacity: &Capacity) -> Result<Self> {
        let upload_bytes = Self::upload_bytes(config, capacity.rows);
        let head_results = match config.output {
            Output::NextTokenLogits | Output::PooledLogits => MAX_OUTPUTS * capacity.labels,
            Output::TokenLogits => capacity.rows * capacity.labels,
            Output::Embedding => MAX_OUTPUTS * config.hidden_size,
            Output::LogProbabilities => capacity.rows,
        };
        let max_results = capacity.rows * capacity.probe_outputs + MAX_CHOICES + head_results;

        Ok(Self {
            words: Vec::new(),
            host_words: Pinned::new(&gpu, upload_bytes / WORD_BYTES)?,
            device_words: gpu.allocate(upload_bytes)?,
            device_results: gpu.allocate(F32_BYTES * max_results)?,
            host_results: Pinned::new(&gpu, max_results)?,
            result_count: 0,
            done: gpu.stream.context().new_event(Some(sys::CUevent_flags::CU_EVENT_BLOCKING_SYNC))?,
            in_flight: false,
            gpu,
        })
    }

    /// Queues the upload of `pass`, with attention tiled for `target`.
    pub fn send(&mut self, pass: &Pass, config: &ModelConfig, target: Target) -> Result<DevicePass> {
        // Nobody waited for the last pass, so its upload may still be reading the buffer that this one overwrites.
        if self.in_flight {
            self.gpu.stream.synchronize()?;
        }
        self.in_flight = true;

        self.words.clear();
        let device_pass = DevicePass {
            tokens: self.push(&pass.tokens),
            pages: self.push(&pass.pages),
            page_table: self.push(&pass.table),
            output_rows: self.push(&pass.output_rows),
            choices: self.push(&pass.choices),
            all: self.push_rows(Rows::All(pass), config, target),
            outputs: self.push_rows(Rows::Outputs(pass), config, target),
        };

        // SAFETY: the last pass has been waited for.
        let source = unsafe { self.host_words.prefix(self.words.len()) };
        source.copy_from_slice(&self.words);

        // SAFETY: both buffers have the same size, and `in_flight` keeps the source unchanged until a wait.
        unsafe { result::memcpy_htod_async(self.device_words.start(), source, self.gpu.stream.cu_stream()) }?;
        Ok(device_pass)
    }

    /// Where the next word that is added will be on the device.
    fn next_address(&self) -> Address {
        self.device_words.at(WORD_BYTES * self.words.len())
    }

    /// Adds `words` to the upload, and returns where they will be on the device.
    fn push(&mut self, words: &[u32]) -> Address {
        let address = self.next_address();
        self.words.extend_from_slice(words);
        address
    }

    /// Adds the positions of `rows`, and the tiles of their attention.
    fn push_rows(&mut self, rows: Rows, config: &ModelConfig, target: Target) -> DeviceRows {
        let positions = self.next_address();
        self.words.extend((0..rows.count()).map(|row| rows.position(row) as u32));

        let tiling = Tiling::new(rows.segments(), config, target);
        let tiles = self.push(bytemuck::cast_slice(&tiling.tiles));

        DeviceRows { positions, tiles, tile_count: tiling.tiles.len(), shape: tiling.shape }
    }

    /// Queues the download of `count` FP32 values.
    ///
    /// # Safety
    /// `source` must have that many values, until they have been received.
    pub unsafe fn request_results(&mut self, source: Address, count: usize) -> Result<()> {
        self.result_count = count;
        if count > 0 {
            // SAFETY: `send` has waited for any earlier download.
            let target = unsafe { self.host_results.prefix(count) };
            // SAFETY: the caller vouches for the source, and `receive_results` waits before it reads the target.
            unsafe { result::memcpy_dtoh_async(target, source, self.gpu.stream.cu_stream()) }?;
        }

        self.done.record(&self.gpu.stream)?;
        Ok(())
    }

    /// Waits for the pass, and returns the values that were requested.
    pub fn receive_results(&mut self) -> Result<Vec<f32>> {
        self.done.synchronize()?;
        self.in_flight = false;

        // SAFETY: the download has just been waited for.
        let results = unsafe { self.host_results.prefix(self.result_count) };
        Ok(results.to_vec())
    }
}
