//! The check's made-up mixture of experts, which is the same on the device and in the reference.

use anyhow::Result;
use candle_core::{Device, Module, Tensor};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::layer::DISTINCT_OUTPUTS;
use crate::checkpoint::{Weight, mxfp4};
use crate::ops::{Expert, Experts, Linear, ModelConfig, reference};

/// If the last expert that is chosen leads the next by less than this, rounding may swap the two.
const CLOSE_LOGITS: f32 = 1e-3;

/// One matrix of each expert. All are made of the same few rows, and each starts at another of those.
struct Matrices {
    /// The distinct rows in MXFP4, and as they unpack.
    blocks: Vec<u8>,
    exponents: Vec<u8>,
    distinct: candle_nn::Linear,
    bias: Vec<f32>,
    outputs: usize,
    inputs: usize,
}

impl Matrices {
    /// Its outputs are about `gain` times as large as its inputs.
    fn random(random: &mut SmallRng, outputs: usize, inputs: usize, gain: f32) -> Result<Self> {
        /// That of a random value, which is under one of two scales.
        const ROOT_MEAN_SQUARE: f32 = 4.6;

        let row_blocks = inputs.div_ceil(mxfp4::BLOCK);
        let least_exponent = (127.0 + (gain / ROOT_MEAN_SQUARE / (inputs as f32).sqrt()).log2()).round() as u8;
        let blocks: Vec<u8> =
            (0..DISTINCT_OUTPUTS * row_blocks * mxfp4::BLOCK_BYTES).map(|_| random.random()).collect();
        let exponents: Vec<u8> =
            (0..DISTINCT_OUTPUTS * row_blocks).map(|_| least_exponent + u8::from(random.random::<bool>())).collect();
        let bias: Vec<f32> = (0..DISTINCT_OUTPUTS).map(|_| gain * (random.random::<f32>() - 0.5)).collect();

        let unpacked =
            Tensor::new(mxfp4::unpack(&blocks, &exponents), &Device::Cpu)?.reshape((DISTINCT_OUTPUTS, ()))?;
        let weights = unpacked.narrow(1, 0, inputs)?.contiguous()?;
        let distinct = candle_nn::Linear::new(weights, Some(Tensor::new(&bias[..], &Device::Cpu)?));
        Ok(Self { blocks, exponents, distinct, bias, outputs, inputs })
    }

    /// For each of an expert's outputs, the distinct row that it is a copy of.
    fn sources(&self, expert: usize) -> impl Iterator<Item = usize> {
        (expert..expert + self.outputs).map(|row| row % DISTINCT_OUTPUTS)
    }

    fn copy_rows<T: Copy>(&self, expert: usize, distinct: &[T]) -> Vec<T> {
        let width = distinct.len() / DISTINCT_OUTPUTS;
        self.sources(expert).map(|row| &distinct[row * width..][..width]).collect::<Vec<_>>().concat()
    }

    fn for_device(&self, expert: usize, is_packed: bool) -> Linear {
        let weight = if is_packed {
            let [blocks, exponents] = [&self.blocks, &self.exponents].map(|bytes| self.copy_rows(expert, bytes));
            Weight::from_mxfp4(&blocks, &exponents, self.inputs)
        } else {
            let unpacked = mxfp4::unpack(&self.blocks, &self.exponents);
            let rows = unpacked.chunks(unpacked.len() / DISTINCT_OUTPUTS).flat_map(|row| &row[..self.inputs]);
            let rounded: Vec<half::bf16> = rows.copied().map(half::bf16::from_f32).collect();
            Weight::from_bf16(&self.copy_rows(expert, &rounded), self.inputs)
        };
        Linear { weight, bias: Some(self.copy_rows(expert, &self.bias)) }
    }

    fn apply(&self, expert: usize, inputs: &Tensor) -> Result<Tensor> {
        let sources = Tensor::from_iter(self.sources(expert).map(|row| row as u32), &Device::Cpu)?;
        Ok(self.distinct.forward(inputs)?.index_select(&sources, 1)?)
    }
}

pub struct Mixture {
    experts: Experts,
    router: candle_nn::Linear,
    expand: Matrices,
    output: Matrices,
}

impl Mixture {
    /// Some of its gates and ups are past the limit.
    pub fn random(random: &mut SmallRng, config: &ModelConfig, experts: Experts, router: Tensor) -> Result<Self> {
        let bias = Tensor::from_iter((0..experts.count).map(|_| random.random::<f32>()), &Device::Cpu)?;
        Ok(Self {
            experts,
            router: candle_nn::Linear::new(router, Some(bias)),
            expand: Matrices::random(random, config.expanded_width(), config.hidden_size, 0.7 * experts.limit)?,
            output: Matrices::random(random, config.hidden_size, config.intermediate_size, 1.0 / experts.limit)?,
        })
    }

    pub fn router(&self) -> Result<Linear> {
        let weight = self.router.weight();
        let bias = self.router.bias().map(Tensor::to_vec1).transpose()?;
        Ok(Linear { weight: Weight::from_f32(&weight.flatten_all()?.to_vec1()?, weight.dim(1)?), bias })
    }

    pub fn expert(&self, expert: usize) -> Expert {
        let [expand, output] = [&self.expand, &self.output].map(|own| own.for_device(expert, self.experts.is_packed));
        Expert { expand, output }
    }

    /// Returns the rows whose routing is beyond doubt, and the result for each of those.
    pub fn apply(&self, inputs: &Tensor) -> Result<(Tensor, Tensor)> {
        let per_token = self.experts.per_token;
        let (logits, ranking) = self.router.forward(inputs)?.sort_last_dim(false)?;
        let shares = candle_nn::ops::softmax_last_dim(&logits.narrow(1, 0, per_token)?.contiguous()?)?.to_vec2()?;
        let chosen: Vec<Vec<u32>> = ranking.narrow(1, 0, per_token)?.to_vec2()?;

        let mut mixed = inputs.zeros_like()?;
        for expert in 0..self.experts.count {
            let member = |(row, own): (usize, &Vec<u32>)| -> Option<(u32, f32)> {
                Some((row as u32, shares[row][own.iter().position(|&one| one as usize == expert)?]))
            };
            let (rows, shares): (Vec<u32>, Vec<f32>) = chosen.iter().enumerate().filter_map(member).unzip();
            if rows.is_empty() {
                continue;
            }

            let rows = Tensor::new(rows, &Device::Cpu)?;
            let expanded = self.expand.apply(expert, &inputs.index_select(&rows, 0)?)?;
            let results = self.output.apply(expert, &reference::activate_expert(&expanded, self.experts)?)?;
            let weighted = results.broadcast_mul(&Tensor::new(shares, &Device::Cpu)?.unsqueeze(1)?)?;
            mixed = mixed.index_add(&rows, &weighted, 0)?;
        }

        let is_close = |row: &[f32]| row.get(per_token).is_some_and(|next| row[per_token - 1] - next < CLOSE_LOGITS);
        let logits: Vec<Vec<f32>> = logits.to_vec2()?;
        let sure_rows = (0..logits.len()).filter(|&row| !is_close(&logits[row])).map(|row| row as u32);
        let sure_rows = Tensor::from_iter(sure_rows, &Device::Cpu)?;
        Ok((sure_rows.clone(), mixed.index_select(&sure_rows, 0)?))
    }
}
