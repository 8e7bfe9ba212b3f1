//! From model specs to running models. Whatever can be refused cheaply is refused before weights are fetched.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::device::{Device, DeviceId};
use super::memory::{self, Tenancy};
use super::runner::{Resident, Runner};
use super::{Model, Replica};
use crate::model::{Checkpoint, Files, Geometry};
use crate::options::{EngineOptions, ModelSpec};
use crate::prompt::Prompter;
use crate::prompt::windows::Limits;

/// Each device, with the indices of the models that run on it.
pub type Placement = Vec<(Device, Vec<usize>)>;

pub fn place(specs: &[ModelSpec], options: &EngineOptions) -> Result<Placement> {
    let mut wanted: BTreeMap<DeviceId, Vec<usize>> = BTreeMap::new();
    for (index, spec) in specs.iter().enumerate() {
        ensure!(
            specs[..index].iter().all(|other| other.id != spec.id),
            "two models have the id {}; name one as ID=FOLDER",
            spec.id
        );
        for id in DeviceId::resolve(&spec.device.clone().or(options.device.clone()).unwrap_or_default()) {
            wanted.entry(id).or_default().push(index);
        }
    }
    wanted.into_iter().map(|(id, models)| Ok((Device::open(id, options)?, models))).collect()
}

fn about(spec: &ModelSpec) -> impl FnOnce() -> String {
    || format!("cannot load {}", spec.id)
}

pub async fn load(specs: Vec<ModelSpec>, options: EngineOptions) -> Result<Vec<Model>> {
    let (placement, specs, options) = tokio::task::spawn_blocking(|| (place(&specs, &options), specs, options)).await?;
    let (placement, mut opened) = (placement?, Vec::<(Files, Geometry)>::new());
    for spec in &specs {
        let files = Files::open(&spec.source, false).await.with_context(about(spec))?;
        let geometry = files.geometry().await.with_context(about(spec))?;
        opened.push((files, geometry));
    }
    for (device, models) in &placement {
        let tenancy =
            |&index: &usize| Tenancy { id: &specs[index].id, geometry: &opened[index].1, bf16_weights: [true; 2] };
        memory::plan(device, &models.iter().map(tenancy).collect::<Vec<_>>(), &options)?;
    }
    let mut checkpoints = Vec::new();
    for (spec, (files, geometry)) in specs.iter().zip(opened) {
        checkpoints.push(files.checkpoint(geometry).await.with_context(about(spec))?);
    }
    tokio::task::spawn_blocking(move || start(&specs, &checkpoints, &placement, &options)).await?
}

fn start(
    specs: &[ModelSpec],
    checkpoints: &[Checkpoint],
    placement: &Placement,
    options: &EngineOptions,
) -> Result<Vec<Model>> {
    let mut models = Vec::new();
    for (spec, Checkpoint { geometry, descriptor, tokenizer, .. }) in specs.iter().zip(checkpoints) {
        let parameters = geometry.layer_weights() + geometry.vocabulary * geometry.width;
        let characters = spec.max_prompt_chars.unwrap_or_else(|| descriptor.character_limit(&spec.id, parameters));
        if let Some(notice) = &descriptor.notice {
            tracing::warn!("{notice}");
        }
        models.push(Model {
            id: spec.id.as_str().into(),
            descriptor,
            geometry: geometry.clone(),
            prompter: Prompter::new(tokenizer, descriptor, geometry.vocabulary).with_context(about(spec))?,
            limits: Limits {
                characters,
                tokens: geometry.context,
                window: characters.min(descriptor.window_chars.unwrap_or(characters)),
            },
            replicas: Vec::new(),
            admission: Default::default(),
            turn: Default::default(),
        });
    }
    // Devices load side by side. Each thread ends with its device idle, so the runner's thread sees the weights.
    let loaded: Vec<_> = std::thread::scope(|scope| {
        let models = &models;
        let load = |(device, indices): &(Device, Vec<usize>)| {
            let chosen: Vec<_> = indices.iter().map(|&index| (&models[index], &checkpoints[index])).collect();
            fill(device, &chosen, options)
        };
        let threads: Vec<_> = placement.iter().map(|entry| scope.spawn(move || load(entry))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect::<Result<_>>()
    })?;
    for ((device, indices), residents) in placement.iter().zip(loaded) {
        let capacities: Vec<_> = residents.iter().map(|resident| resident.capacity).collect();
        let runner = Runner::spawn(device.id, device.limits, residents)?;
        for (lane, (&index, capacity)) in indices.iter().zip(capacities).enumerate() {
            let model = &mut models[index];
            model.limits.tokens = model.limits.tokens.min(capacity.context);
            let (hardware, dtype) = (device.description(), device.dtype());
            model.replicas.push(Replica { runner: Arc::clone(&runner), lane, pages: capacity.pages, hardware, dtype });
        }
    }
    Ok(models)
}

fn fill(device: &Device, models: &[(&Model, &Checkpoint)], options: &EngineOptions) -> Result<Vec<Resident>> {
    let tenancies: Vec<_> = (models.iter())
        .map(|(model, checkpoint)| Tenancy {
            id: &model.id,
            geometry: &model.geometry,
            bf16_weights: checkpoint.tensors.all_bf16(),
        })
        .collect();
    let capacities = memory::plan(device, &tenancies, options)?;
    let load =
        |((&(model, checkpoint), tenancy), capacity): ((&(&Model, &Checkpoint), &Tenancy), crate::ops::Capacity)| {
            let (id, geometry, failed) =
                (&*model.id, &model.geometry, || format!("cannot load {} on {}", model.id, device.id));
            let reserved = device
                .reserve(geometry, capacity, tenancy.bf16_weights, options.no_self_test != Some(true))
                .with_context(failed)?;
            match &reserved.report {
                Some(report) => {
                    tracing::info!(model = id, device = %device.id, "kernel check passed; largest errors: {report}")
                }
                None => tracing::warn!(model = id, device = %device.id, "the kernel check is switched off"),
            }
            let forward = (reserved.load)(&checkpoint.tensors, &model.prompter.labels).with_context(failed)?;
            tracing::info!(
                model = id,
                device = %device.id,
                hardware = device.description(),
                dtype = device.dtype(),
                kernel = reserved.kernel,
                layers = geometry.layers(),
                query_pre_attn_scalar = geometry.query_scalar,
                kv_pool_tokens = capacity.pages,
                context = capacity.context,
                "model loaded"
            );
            if capacity.context < geometry.context {
                tracing::warn!(
                    model = id,
                    "the KV pool lowers the usable context from {} to {} tokens",
                    geometry.context,
                    capacity.context
                );
            }
            Ok(Resident { id: model.id.clone(), forward, capacity })
        };
    models.iter().zip(&tenancies).zip(capacities).map(load).collect()
}
