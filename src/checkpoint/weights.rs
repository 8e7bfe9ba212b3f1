//! A checkpoint's tensors, mapped and not yet copied anywhere.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::path::{Component, Path};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use candle_core::DType;
use half::{bf16, f16};
use memmap2::{Mmap, UncheckedAdvice};
use rayon::prelude::*;
use safetensors::{Dtype, SafeTensors};
use sha2::{Digest, Sha256};

use super::mxfp4;
use super::quantised::EightBit;

/// A safetensors file starts with the length of its header, in this many bytes.
const HEADER_LENGTH_BYTES: usize = 8;

/// The contents of a file.
pub enum Bytes {
    Mapped(Mmap),
    Memory(Cow<'static, [u8]>),
}

impl Bytes {
    pub fn map(path: &Path) -> Result<Self> {
        let file = std::fs::File::open(path).with_context(|| format!("cannot open {}", path.display()))?;

        // SAFETY: the mapping is read-only, and docs/models.md tells operators not to rewrite a served checkpoint
        // in place. The Hub cache only ever renames files into place.
        let map = unsafe { Mmap::map(&file) };
        Ok(Self::Mapped(map.with_context(|| format!("cannot map {}", path.display()))?))
    }
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Mapped(map) => map,
            Self::Memory(bytes) => bytes,
        }
    }
}

/// What an adapter adds to a matrix: `up` (rows x rank) times `down` (rank x columns).
struct LowRank {
    up: Vec<f32>,
    down: Vec<f32>,
    rank: usize,
}

impl LowRank {
    /// Adds to `values`, which are the matrix's rows from `first_row` on.
    fn add_to(&self, values: &mut [f32], first_row: usize, columns: usize) {
        let up_rows = self.up.chunks(self.rank).skip(first_row);
        for (row, up_row) in values.chunks_mut(columns).zip(up_rows) {
            for (factor, down_row) in up_row.iter().zip(self.down.chunks(columns)) {
                for (value, down) in row.iter_mut().zip(down_row) {
                    *value += factor * down;
                }
            }
        }
    }
}

/// A row-major matrix of BF16, F16 or F32 values, of bytes with scales, or in MXFP4. A vector is one row.
#[derive(Clone)]
pub struct Weight {
    file: Arc<Bytes>,
    /// The byte of the file at which the values start.
    start: usize,
    dtype: Dtype,
    /// What each row of bytes is multiplied by. It is empty for the wider types.
    scales: Arc<[f32]>,
    /// In MXFP4, a byte for each block.
    exponents: Option<Box<Weight>>,
    /// It is added in FP32 whenever rows are read.
    update: Option<Arc<LowRank>>,
    pub rows: usize,
    pub columns: usize,
}

impl Weight {
    fn in_memory<T: bytemuck::Pod>(values: &[T], dtype: Dtype, columns: usize) -> Self {
        let file = Arc::new(Bytes::Memory(bytemuck::cast_slice(values).to_vec().into()));
        let rows = values.len() / columns.max(1);
        Self { file, start: 0, dtype, scales: Arc::default(), exponents: None, update: None, rows, columns }
    }

    pub fn from_bf16(values: &[bf16], columns: usize) -> Self {
        Self::in_memory(values, Dtype::BF16, columns)
    }

    pub fn from_f32(values: &[f32], columns: usize) -> Self {
        Self::in_memory(values, Dtype::F32, columns)
    }

    pub fn from_mxfp4(blocks: &[u8], exponents: &[u8], columns: usize) -> Self {
        let exponents = Self::in_memory(exponents, Dtype::U8, columns / mxfp4::BLOCK);
        Self::in_memory(blocks, Dtype::U8, columns / 2).with_exponents(exponents)
    }

    /// Takes its bytes for blocks of MXFP4, with a row for each of those of `exponents`.
    fn with_exponents(self, exponents: Self) -> Self {
        let (rows, columns) = (exponents.rows, exponents.columns * mxfp4::BLOCK);
        Self { dtype: Dtype::F4, exponents: Some(Box::new(exponents)), rows, columns, ..self }
    }

    /// The blocks and the exponents of some rows, if it is in MXFP4.
    pub fn mxfp4(&self, rows: Range<usize>) -> Option<(&[u8], &[u8])> {
        let exponents = self.exponents.as_ref()?;
        Some((&self.file[self.byte_range(rows.clone())], &exponents.file[exponents.byte_range(rows)]))
    }

    pub fn is_bf16(&self) -> bool {
        self.dtype == Dtype::BF16 && self.update.is_none()
    }

    fn eight_bit(&self) -> Option<EightBit> {
        match self.dtype {
            Dtype::F8_E4M3 => Some(EightBit::Fp8),
            Dtype::I8 => Some(EightBit::Int8),
            _ => None,
        }
    }

    /// The bytes and the scales of some rows, if they are stored in this type and no adapter changes them.
    #[cfg(feature = "cuda")]
    pub fn quantised(&self, wanted: EightBit, rows: Range<usize>) -> Option<(&[u8], &[f32])> {
        let is_usable = self.eight_bit() == Some(wanted) && self.update.is_none();
        is_usable.then(|| (&self.file[self.byte_range(rows.clone())], &self.scales[rows]))
    }

    /// The first `rows` rows of endless copies of it, one below another, in BF16.
    pub fn repeated(&self, rows: usize) -> Self {
        let mut bytes = self.bf16_bytes(0..self.rows).repeat(rows.div_ceil(self.rows));
        bytes.truncate(rows * self.columns * size_of::<bf16>());
        Self { file: Arc::new(Bytes::Memory(bytes.into())), rows, ..Self::from_bf16(&[], self.columns) }
    }

    /// Some of the rows, as a matrix of their own.
    pub fn slice(&self, rows: Range<usize>) -> Self {
        if self.update.is_some() {
            return Self::from_f32(&self.to_f32(rows), self.columns);
        }

        let scales = self.scales.get(rows.clone()).unwrap_or_default().into();
        let exponents = self.exponents.as_ref().map(|exponents| Box::new(exponents.slice(rows.clone())));
        Self { start: self.byte_range(rows.clone()).start, scales, exponents, rows: rows.len(), ..self.clone() }
    }

    /// Copies all values out, and [releases](Self::release) the stored ones.
    pub fn take(&self) -> Vec<f32> {
        let values = self.to_f32(0..self.rows);
        self.release(0..self.rows);
        values
    }

    /// Where these rows are in the file.
    fn byte_range(&self, rows: Range<usize>) -> Range<usize> {
        assert!(rows.end <= self.rows, "row {} of a tensor with {} rows", rows.end, self.rows);

        let row_bytes = self.columns * self.dtype.bitsize() / 8;
        self.start + rows.start * row_bytes..self.start + rows.end * row_bytes
    }

    pub fn to_f32(&self, rows: Range<usize>) -> Vec<f32> {
        if let Some((blocks, exponents)) = self.mxfp4(rows.clone()) {
            return mxfp4::unpack(blocks, exponents);
        }

        let bytes = &self.file[self.byte_range(rows.clone())];
        let halves = bytes.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair));
        let mut values: Vec<f32> = match (self.dtype, self.eight_bit()) {
            (_, Some(stored)) => {
                let scaled_rows = bytes.chunks(self.columns).zip(&self.scales[rows.clone()]);
                scaled_rows.flat_map(|(row, scale)| row.iter().map(move |&byte| stored.decode(byte) * scale)).collect()
            }
            // A BF16 value is the upper half of an F32 value.
            (Dtype::BF16, _) => halves.map(|bits| f32::from_bits(u32::from(bits) << 16)).collect(),
            (Dtype::F16, _) => halves.map(|bits| f16::from_bits(bits).to_f32()).collect(),
            _ => bytes.as_chunks().0.iter().map(|&word| f32::from_le_bytes(word)).collect(),
        };

        if let Some(update) = &self.update {
            update.add_to(&mut values, rows.start, self.columns);
        }
        values
    }

    /// The rows as BF16, with no copy if that is how they are stored.
    pub fn bf16_bytes(&self, rows: Range<usize>) -> Cow<'_, [u8]> {
        if self.is_bf16() {
            return Cow::Borrowed(&self.file[self.byte_range(rows)]);
        }
        self.to_f32(rows).into_iter().flat_map(|value| bf16::from_f32(value).to_le_bytes()).collect()
    }

    /// A hash of its values as they are stored, with what an adapter adds.
    fn digest(&self) -> [u8; 32] {
        const PIECE_ROWS: usize = 1024;

        let mut hasher = Sha256::new();
        for start in (0..self.rows).step_by(PIECE_ROWS) {
            let piece = start..self.rows.min(start + PIECE_ROWS);
            hasher.update(&self.file[self.byte_range(piece.clone())]);
            self.release(piece);
        }
        for factor in self.update.iter().flat_map(|update| [&update.up, &update.down]) {
            hasher.update(bytemuck::cast_slice::<f32, u8>(factor));
        }
        hasher.finalize().into()
    }

    /// Drops rows from the process's memory once they have been copied, so that the weights are never there twice.
    pub fn release(&self, rows: Range<usize>) {
        if let Some(exponents) = &self.exponents {
            exponents.release(rows.clone());
        }
        if let Bytes::Mapped(map) = &*self.file {
            let range = self.byte_range(rows);
            // SAFETY: the mapping is a read-only view of a file, so a dropped page reads the same when it is next
            // touched. A failure only leaves the pages resident.
            let _ = unsafe { map.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len()) };
        }
    }
}

struct ShapedWeight {
    shape: Vec<usize>,
    weight: Weight,
}

/// All tensors of a checkpoint, by name.
#[derive(Default)]
pub struct Weights(HashMap<String, ShapedWeight>);

impl Weights {
    /// Adds the tensors of a safetensors file.
    pub fn add(&mut self, file: Bytes) -> Result<()> {
        let (header_len, metadata) = SafeTensors::read_metadata(&file)?;
        let data_start = HEADER_LENGTH_BYTES + header_len;
        let file = Arc::new(file);

        for (name, info) in metadata.tensors() {
            let weight = Weight {
                file: file.clone(),
                start: data_start + info.data_offsets.0,
                dtype: info.dtype,
                scales: Arc::default(),
                exponents: None,
                update: None,
                rows: info.shape.iter().rev().skip(1).product(),
                columns: columns_of(&info.shape),
            };
            self.insert(&name, &info.shape, weight);
        }
        Ok(())
    }

    /// Reads the tensors of a file of `torch.save` into memory. Its pickle is read as data, and nothing in it is run.
    pub fn add_pickled(&mut self, path: &Path) -> Result<()> {
        let file = candle_core::pickle::PthTensors::new(path, None)?;

        for (name, info) in file.tensor_infos().iter().filter(|(_, info)| info.dtype.is_float()) {
            let shape = info.layout.dims();
            let values = file.get(name)?.context("a tensor is listed and absent")?.flatten_all()?;
            let weight = match info.dtype {
                DType::BF16 => Weight::from_bf16(&values.to_vec1()?, columns_of(shape)),
                _ => Weight::from_f32(&values.to_dtype(DType::F32)?.to_vec1()?, columns_of(shape)),
            };
            self.insert(name, shape, weight);
        }
        Ok(())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// A hash of every tensor's name and values, however they are spread over files. Screens store it, so the way in
    /// which it is computed must not change.
    pub fn digest(&self) -> [u8; 32] {
        let mut digests: Vec<_> = self.0.par_iter().map(|(name, tensor)| (name, tensor.weight.digest())).collect();
        digests.sort_unstable();

        let mut hasher = Sha256::new();
        for (name, digest) in digests {
            hasher.update(name);
            hasher.update(digest);
        }
        hasher.finalize().into()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn shape(&self, name: &str) -> Result<&[usize]> {
        Ok(&self.find(name)?.shape)
    }

    /// A tensor that must have this shape, and a type that we can read.
    pub fn get(&self, name: &str, shape: &[usize]) -> Result<Weight> {
        let weight = self.of_shape(name, shape)?;
        if weight.eight_bit().is_some() {
            return Ok(Weight { scales: self.scales_of(name, weight)?, ..weight.clone() });
        }

        ensure!(
            matches!(weight.dtype, Dtype::BF16 | Dtype::F16 | Dtype::F32),
            "the tensor {name} is {:?}; supported: BF16, F16, F32, and F8_E4M3 or I8 with scales",
            weight.dtype
        );
        Ok(weight.clone())
    }

    /// A tensor of this shape that is stored in MXFP4, as `{name}_blocks` and `{name}_scales`.
    pub fn get_mxfp4(&self, name: &str, shape: &[usize]) -> Result<Weight> {
        let bytes = |suffix: &str, shape: &[usize]| {
            let weight = self.of_shape(&format!("{name}_{suffix}"), shape)?;
            ensure!(weight.dtype == Dtype::U8, "the tensor {name}_{suffix} is {:?}, and must be U8", weight.dtype);
            Ok(weight.clone())
        };

        let (columns, outer) = shape.split_last().expect("a matrix has columns");
        let blocks = [outer, &[columns / mxfp4::BLOCK]].concat();
        let values = bytes("blocks", &[&blocks[..], &[mxfp4::BLOCK_BYTES]].concat())?;
        Ok(values.with_exponents(bytes("scales", &blocks)?))
    }

    fn of_shape(&self, name: &str, shape: &[usize]) -> Result<&Weight> {
        let ShapedWeight { shape: found, weight } = self.find(name)?;
        ensure!(found == shape, "the tensor {name} has shape {found:?}, but config.json implies {shape:?}");
        Ok(weight)
    }

    /// A scale for each row of a quantised matrix. The checkpoint may have a single one for all.
    fn scales_of(&self, name: &str, weight: &Weight) -> Result<Arc<[f32]>> {
        let scale_name = format!("{name}_scale");
        let shape = self.shape(&scale_name).with_context(|| format!("the tensor {name} is {:?}", weight.dtype))?;
        let scales = self.get(&scale_name, shape)?.take();

        match scales[..] {
            [only] => Ok(vec![only; weight.rows].into()),
            _ if shape == [weight.rows, 1] || shape == [weight.rows] => Ok(scales.into()),
            _ => bail!("the tensor {scale_name} has shape {shape:?}, and must be one scale, or one for each row"),
        }
    }

    /// Puts a tensor of `other` in the place of `name`, which has the same shape.
    pub fn replace(&mut self, name: &str, other: &Self, other_name: &str) -> Result<()> {
        let shape = self.shape(name)?.to_vec();
        let weight = other.get(other_name, &shape)?;
        self.insert(name, &shape, weight);
        Ok(())
    }

    /// Adds `scale` times the product of `up` and `down` to the matrix `name`.
    pub fn update(&mut self, name: &str, up: &Weight, down: &Weight, scale: f32) -> Result<()> {
        let shape = [up.rows, down.columns];
        let mut weight = self.get(name, &shape)?;

        let scaled_up = up.take().into_iter().map(|value| value * scale).collect();
        weight.update = Some(Arc::new(LowRank { up: scaled_up, down: down.take(), rank: up.columns }));
        self.insert(name, &shape, weight);
        Ok(())
    }

    fn find(&self, name: &str) -> Result<&ShapedWeight> {
        self.0.get(name).with_context(|| format!("the tensor {name} is missing"))
    }

    fn insert(&mut self, name: &str, shape: &[usize], weight: Weight) {
        self.0.insert(name.to_owned(), ShapedWeight { shape: shape.to_vec(), weight });
    }
}

/// A tensor's last dimension makes the columns, and all others make the rows.
fn columns_of(shape: &[usize]) -> usize {
    shape.last().copied().unwrap_or(1)
}

/// The files that an index lists.
pub fn shard_names(index: &[u8]) -> Result<BTreeSet<String>> {
    #[derive(serde::Deserialize)]
    struct Index {
        weight_map: HashMap<String, String>,
    }

    let index: Index = serde_json::from_slice(index).context("it is damaged")?;
    for name in index.weight_map.values() {
        let is_inside = Path::new(name).components().all(|part| matches!(part, Component::Normal(_)));
        ensure!(is_inside, "it names the file {name:?}, which is outside the checkpoint");
    }
    Ok(index.weight_map.into_values().collect())
}
