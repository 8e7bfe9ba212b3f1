//! Runs each step on the device, and compares it with the reference.

use anyhow::Result;
use candle_core::{Device, Tensor};

use super::Report;
use super::experts::Mixture;
use super::layer::{Layer, Matrix, Mirrored, MirroredNorm, Mlp};
use crate::batch::{Output, Pass, Pooling};
use crate::ops::{Addend, Buffer, Capacity, ModelConfig, NormPlacement, Ops, Projection, Rows, Sublayer};
use crate::ops::{id_and_type, reference};

/// The window for a model with a cache, whose own is longer than the check's prompts.
const SHORT_WINDOW: usize = 19;

pub fn run<O: Ops>(ops: &mut O, config: &ModelConfig, capacity: &Capacity, pass: &Pass) -> Result<Report> {
    let layer = Layer::random(ops, config, capacity)?;
    let mut check = Check { ops, config, pass, layer: &layer, report: Report::default() };

    check.ops.begin(pass)?;
    check.embedding()?;
    check.attention_sublayer()?;
    check.mlp_sublayer()?;
    check.convolution()?;
    check.ending()?;
    Ok(check.report)
}

/// A check under way.
struct Check<'a, O: Ops> {
    ops: &'a mut O,
    config: &'a ModelConfig,
    pass: &'a Pass,
    layer: &'a Layer<O>,
    report: Report,
}

impl<'a, O: Ops> Check<'a, O> {
    fn all(&self) -> Rows<'a> {
        Rows::All(self.pass)
    }

    fn read(&mut self, rows: Rows, buffer: Buffer) -> Result<Tensor> {
        let values = self.ops.read(rows, buffer)?;
        Ok(Tensor::new(values, &Device::Cpu)?.reshape((rows.count(), ()))?)
    }

    fn read_queries(&mut self, rows: Rows) -> Result<Tensor> {
        Ok(self.read(rows, Buffer::Qkv)?.narrow(1, 0, self.config.q_width())?)
    }

    fn read_keys_and_values(&mut self) -> Result<[Tensor; 2]> {
        let qkv = self.read(self.all(), Buffer::Qkv)?;
        let q_width = self.config.q_width();
        let kv_width = self.config.kv_width();
        Ok([qkv.narrow(1, q_width, kv_width)?, qkv.narrow(1, q_width + kv_width, kv_width)?])
    }

    /// Compares a buffer with `expected`, and returns what it holds.
    fn expect(&mut self, step: &'static str, rows: Rows, buffer: Buffer, expected: &Tensor) -> Result<Tensor> {
        let found = self.read(rows, buffer)?;
        self.report.compare_within(step, &found, expected, expected, self.ops.tolerance(buffer))?;
        Ok(found)
    }

    /// Compares `Residual` and `Normed` with what `norm` makes of `sum`.
    fn expect_normed(&mut self, step: &'static str, rows: Rows, sum: &Tensor, norm: &MirroredNorm<O>) -> Result<()> {
        let normed = reference::norm(sum, &norm.reference, self.config)?;
        let residual = if norm.reference.replaces_residual { &normed } else { sum };

        self.expect(step, rows, Buffer::Residual, residual)?;
        self.expect(step, rows, Buffer::Normed, &normed)?;
        Ok(())
    }

    fn expect_results(&mut self, step: &'static str, expected: &Tensor) -> Result<()> {
        let found = Tensor::new(self.ops.results()?, &Device::Cpu)?.reshape(expected.shape())?;
        self.report.compare(step, &found, expected)
    }

    fn embedding(&mut self) -> Result<()> {
        let Layer { embeddings, second_norm, .. } = self.layer;
        self.ops.embed(self.pass, &embeddings.device, &second_norm.device)?;

        let tables = &embeddings.reference;
        let (ids, types): (Vec<usize>, Vec<usize>) = self.pass.tokens.iter().copied().map(id_and_type).unzip();
        let positions = self.pass.positions.iter().map(|&position| position as usize).collect();
        let rows_of = |table: &Tensor, rows: Vec<usize>| {
            table.index_select(&Tensor::from_iter(rows.into_iter().map(|row| row as u32), &Device::Cpu)?, 0)
        };

        let mut sum = (rows_of(&tables.tokens, ids)? * f64::from(tables.scale))?;
        for (table, rows) in [(&tables.token_types, types), (&tables.positions, positions)] {
            if let Some(table) = table {
                sum = (sum + rows_of(table, rows)?)?;
            }
        }
        self.expect_normed("embedding", self.all(), &sum, second_norm)
    }

    fn attention_sublayer(&mut self) -> Result<()> {
        let own_window = self.config.sliding_windows.iter().flatten().next().copied();
        let window = if self.config.has_kv_cache() { Some(SHORT_WINDOW) } else { own_window };

        // A device may have other launch shapes for a large pass, so attention runs both ways.
        self.attention_of_all_rows(window)?;
        self.ops.begin_as_if_large(self.pass)?;
        self.attention_of_all_rows(window)?;

        let attended = self.read_queries(self.all())?;
        self.add_branch(Projection::AttentionOutput, &attended, &self.layer.attention_output, Sublayer::Mlp)
    }

    /// Checks attention without a window, and with one if there is one.
    fn attention_of_all_rows(&mut self, window: Option<usize>) -> Result<()> {
        let rows = self.all();
        let expected = self.layer.qkv.apply(&self.read(rows, Buffer::Normed)?)?;

        for window in [None].into_iter().chain(window.map(Some)) {
            self.ops.project(rows, Projection::QueriesKeysValues, &self.layer.qkv.device)?;
            self.expect("product", rows, Buffer::Qkv, &expected)?;
            self.attention(rows, window)?;
        }
        Ok(())
    }

    /// Checks RoPE and attention on what is in `Qkv`.
    fn attention(&mut self, rows: Rows, window: Option<usize>) -> Result<()> {
        let Self { config, layer, .. } = *self;
        // The last layer's pages lie furthest into the pool.
        let last_layer = config.layers() - 1;
        let is_local = window.is_some();
        let norm = |row| layer.qk_norms.as_ref().map(|norms| norms.reference.get(row)).transpose();

        let mut queries = self.read_queries(rows)?;
        let [keys, values] = self.read_keys_and_values()?;
        let mut keys = reference::rope(&keys, norm(1)?.as_ref(), self.all(), is_local, config)?;

        if config.rope.is_some() {
            let expected = reference::rope(&queries, norm(0)?.as_ref(), rows, is_local, config)?;
            self.ops.rotate_and_store(
                rows,
                last_layer,
                is_local,
                layer.qk_norms.as_ref().map(|norms| &norms.device),
            )?;
            queries = self.read_queries(rows)?;
            self.report.compare("RoPE", &queries, &expected)?;
        }
        if config.rope.is_some() && !config.has_kv_cache() {
            let [rotated_keys, _] = self.read_keys_and_values()?;
            self.report.compare("RoPE", &rotated_keys, &keys)?;
            keys = rotated_keys;
        }

        let relative = layer.relative.as_ref().map(|relative| &relative.device);
        self.ops.attend(rows, last_layer, window, relative, layer.sinks.as_ref().map(|sinks| &sinks.device))?;
        let attended = self.read_queries(rows)?;

        let relative = layer.relative.as_ref().map(|relative| &relative.reference);
        let sinks = layer.sinks.as_ref().map(|sinks| &sinks.reference);
        let (queries, keys, values) = (&queries, &keys, &values);
        let attention = reference::Attention { queries, keys, values, rows, window, relative, sinks, config };
        let expected = rows.segments().iter().map(|segment| attention.of(segment)).collect::<Result<Vec<_>, _>>()?;
        if config.has_kv_cache() {
            return self.report.compare("KV write and attention", &attended, &Tensor::cat(&expected, 0)?);
        }

        // A long sequence's results are averages of many values, and so small beside those of a short one.
        for (segment, expected) in rows.segments().iter().zip(&expected) {
            self.report.compare("attention", &attended.narrow(0, segment.row, segment.len)?, expected)?;
        }
        Ok(())
    }

    /// Checks the last matmul of a sublayer, and how its result joins the residual stream.
    fn add_branch(
        &mut self,
        projection: Projection,
        inputs: &Tensor,
        weights: &Matrix<O>,
        reader: Sublayer,
    ) -> Result<()> {
        self.ops.project(self.all(), projection, &weights.device)?;
        let branch = self.expect("product", self.all(), Buffer::Branch, &weights.apply(inputs)?)?;
        self.join(branch, reader)
    }

    /// Checks how `Branch`, which holds `branch`, joins the residual stream.
    fn join(&mut self, mut branch: Tensor, reader: Sublayer) -> Result<()> {
        let Layer { first_norm, second_norm, .. } = self.layer;
        let rows = self.all();
        let residual = self.read(rows, Buffer::Residual)?;

        let branch_norm = (self.config.norm_placement == NormPlacement::Sandwich).then_some(first_norm);
        self.ops.norm_add_norm(
            rows,
            Addend::Branch(branch_norm.map(|norm| &norm.device)),
            &second_norm.device,
            reader,
        )?;
        if let Some(norm) = branch_norm {
            branch = reference::norm(&branch, &norm.reference, self.config)?;
        }
        self.expect_normed("norm, add and norm", rows, &(residual + branch)?, second_norm)
    }

    fn mlp_sublayer(&mut self) -> Result<()> {
        let (expand, output) = match &self.layer.mlp {
            Mlp::Dense { expand, output } => (expand, output),
            // They run twice, since the first run must leave nothing behind.
            Mlp::Experts(experts) => return self.experts(experts).and_then(|()| self.experts(experts)),
        };
        let rows = self.all();
        let expected = reference::activate(&expand.apply(&self.read(rows, Buffer::Normed)?)?, self.config)?;

        self.ops.expand(rows, &expand.device)?;
        let step = if self.config.gated_mlp { "gate" } else { "activation" };
        let hidden = self.expect(step, rows, Buffer::Hidden(expected.dim(1)?), &expected)?;

        self.add_branch(Projection::MlpOutput, &hidden, output, self.reader_of_last_states())
    }

    fn experts(&mut self, experts: &Mirrored<O::Experts, Mixture>) -> Result<()> {
        let rows = self.all();
        let (sure_rows, expected) = experts.reference.apply(&self.read(rows, Buffer::Normed)?)?;

        self.ops.mix_experts(rows, &experts.device)?;
        let branch = self.read(rows, Buffer::Branch)?;
        let found = branch.index_select(&sure_rows, 0)?;
        self.report.compare_within("experts", &found, &expected, &expected, self.ops.tolerance(Buffer::Branch))?;

        self.join(branch, self.reader_of_last_states())
    }

    /// The head comes next if it reads every token, and otherwise a last layer that computes only the outputs.
    fn reader_of_last_states(&self) -> Sublayer {
        match self.config.output {
            Output::TokenLogits | Output::LogProbabilities => Sublayer::Head,
            Output::NextTokenLogits | Output::PooledLogits | Output::Embedding => Sublayer::Attention,
        }
    }

    fn convolution(&mut self) -> Result<()> {
        let (Some(convolution), Some(weights)) = (self.config.convolution, &self.layer.convolution) else {
            return Ok(());
        };
        let norm = &self.layer.second_norm;
        let rows = self.all();
        let residual = self.read(rows, Buffer::Residual)?;

        self.ops.convolve(self.pass, &weights.device)?;
        let sums = weights.apply(&reference::neighbours(&residual, self.pass, convolution.kernel_size)?)?;
        let convolved = self.read(rows, Buffer::Convolved)?;

        // The activation may shrink the values, and not their errors.
        let expected = convolution.activation.apply(&sums)?;
        self.report.compare_within(
            "convolution",
            &convolved,
            &expected,
            &sums,
            self.ops.tolerance(Buffer::Convolved),
        )?;

        self.ops.norm_add_norm(rows, Addend::Convolved, &norm.device, self.reader_of_last_states())?;
        self.expect_normed("convolution", rows, &(residual + convolved)?, norm)
    }

    /// Checks the steps that give the model's kind of output.
    fn ending(&mut self) -> Result<()> {
        match self.config.output {
            Output::NextTokenLogits => {
                self.probe()?;
                self.attention_of_outputs()?;
                self.choices()?;
                self.head(Rows::Outputs(self.pass))
            }
            Output::PooledLogits => {
                self.attention_of_outputs()?;
                self.pooling()?;
                self.head(Rows::Outputs(self.pass))
            }
            Output::Embedding => {
                self.attention_of_outputs()?;
                self.pooling()?;

                let states = self.read(Rows::Outputs(self.pass), Buffer::Residual)?;
                self.ops.output_states(self.pass)?;
                self.expect_results("pooling", &states)
            }
            Output::TokenLogits => self.head(self.all()),
            Output::LogProbabilities => self.log_probabilities(),
        }
    }

    /// The probe's values come back with those of a head, which are not looked at here.
    fn probe(&mut self) -> Result<()> {
        let (Some(probe), Some(head)) = (&self.layer.probe, &self.layer.head) else { return Ok(()) };
        let expected = reference::matmul(&self.read(self.all(), Buffer::Residual)?, &probe.reference.weights)?;

        self.ops.probe(self.pass, &probe.device)?;
        self.ops.head(Rows::Outputs(self.pass), &head.device)?;
        let found = Tensor::new(&self.ops.results()?[..expected.elem_count()], &Device::Cpu)?;
        self.report.compare("probe", &found.reshape(expected.shape())?, &expected)
    }

    /// Rounding may decide between two tokens, so it is the logits of the chosen ones that are compared.
    fn choices(&mut self) -> Result<()> {
        let (Some(vocabulary), Some(head)) = (&self.layer.vocabulary, &self.layer.head) else { return Ok(()) };
        let rows = Rows::Outputs(self.pass);
        let choices = Tensor::new(&self.pass.choices[..], &Device::Cpu)?;
        let logits = vocabulary.apply(&self.read(rows, Buffer::Residual)?.index_select(&choices, 0)?)?;

        self.ops.choose_tokens(self.pass, &vocabulary.device)?;
        self.ops.head(rows, &head.device)?;

        let logit_of = |(row, token): (Vec<f32>, f32)| row.get(token as usize).copied().unwrap_or(f32::NAN);
        let found = logits.to_vec2()?.into_iter().zip(self.ops.results()?).map(logit_of);
        self.report.compare("next token", &Tensor::from_iter(found, &Device::Cpu)?, &logits.max(1)?)
    }

    /// Checks the start of a last layer that computes only the outputs.
    fn attention_of_outputs(&mut self) -> Result<()> {
        let Layer { first_norm, qkv, .. } = self.layer;
        let rows = Rows::Outputs(self.pass);
        let output_rows = Tensor::new(&self.pass.output_rows[..], &Device::Cpu)?;
        let kept = self.read(self.all(), Buffer::Residual)?.index_select(&output_rows, 0)?;

        self.ops.project(self.all(), Projection::KeysValues, &qkv.device)?;
        self.ops.keep_outputs(self.pass, Some(&first_norm.device))?;
        self.expect_normed("last rows", rows, &kept, first_norm)?;

        self.ops.project(rows, Projection::Queries, &qkv.device)?;
        self.attention(rows, None)
    }

    fn pooling(&mut self) -> Result<()> {
        let Layer { embeddings, second_norm, .. } = self.layer;
        let rows = Rows::Outputs(self.pass);

        for pooling in [Pooling::First, Pooling::Last, Pooling::Max, Pooling::Mean] {
            // Pooling may overwrite the states that it reads.
            self.ops.embed(self.pass, &embeddings.device, &second_norm.device)?;
            let states = self.read(self.all(), Buffer::Residual)?;
            self.ops.pool(self.pass, pooling)?;

            let mut pooled = Vec::new();
            for segment in &self.pass.segments {
                pooled.push(reference::pool(&states.narrow(0, segment.row, segment.len)?, pooling)?);
            }
            let expected = Tensor::stack(&pooled, 0)?;
            self.expect("pooling", rows, Buffer::Residual, &expected)?;
            self.expect("pooling", rows, Buffer::Normed, &expected)?;
        }
        Ok(())
    }

    fn head(&mut self, rows: Rows) -> Result<()> {
        let head = self.layer.head.as_ref().expect("a model that gives logits has a head");
        let mut features = self.read(rows, Buffer::Residual)?;

        if let (Some(dense), Some(activation)) = (&self.layer.dense, head.reference.activation) {
            let expected = dense.apply(&self.read(rows, Buffer::Normed)?)?;
            self.ops.project(rows, Projection::Dense, &dense.device)?;
            features = activation.apply(&self.expect("product", rows, Buffer::Branch, &expected)?)?;
        }
        if let Some(norm) = &head.reference.norm {
            features = reference::norm(&features, norm, self.config)?;
        }

        self.ops.head(rows, &head.device)?;
        self.expect_results("head", &reference::matmul(&features, &head.reference.weights)?)
    }

    fn log_probabilities(&mut self) -> Result<()> {
        let vocabulary = self.layer.vocabulary.as_ref().expect("a model that gives probabilities has a vocabulary");
        let logits = vocabulary.apply(&self.read(self.all(), Buffer::Normed)?)?;

        self.ops.log_probabilities(self.pass, &vocabulary.device)?;
        self.expect_results("log-probabilities", &reference::log_probabilities(&logits, self.pass)?)
    }
}
