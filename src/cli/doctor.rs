//! `shieldserve doctor`: what a start needs, one line each, with the fix for whatever is missing.

use std::io::Write;

use anyhow::{Context, Result};

use super::ERROR;
use crate::config::Config;
use crate::engine::device::Device;
use crate::engine::memory::{self, Tenancy};
use crate::model::{Files, Geometry};
use crate::ops::Capacity;
use crate::ops::cpu::Isa;
use crate::options::{EngineOptions, ModelSpec, Source};
use crate::text::gib;
use crate::{engine, hub};

#[derive(Default)]
struct Findings {
    failed: bool,
}

impl Findings {
    fn line(mark: &str, topic: &str, text: &str) {
        // With the reader gone, the exit status still tells.
        let _ = writeln!(std::io::stdout(), "{mark:4}  {topic:8} {text}");
    }

    /// Reports a result, and passes on its value.
    fn check<T>(&mut self, topic: &str, result: Result<T>, describe: impl FnOnce(&T) -> String) -> Option<T> {
        match &result {
            Ok(value) => Self::line("ok", topic, &describe(value)),
            Err(error) => Self::line("FAIL", topic, &format!("{error:#}")),
        }
        self.failed |= result.is_err();
        result.ok()
    }

    fn gpus(&mut self) {
        match engine::device::gpu_count() {
            Err(error) => Self::line("note", "gpu", &format!("{error:#}")),
            #[cfg(not(feature = "cuda"))]
            Ok(_) => {}
            #[cfg(feature = "cuda")]
            Ok(count) => {
                self.check("driver", crate::ops::cuda::driver_release(), |(major, minor)| {
                    format!("supports CUDA {major}.{minor}")
                });
                for id in (0..count).map(engine::device::DeviceId::Cuda) {
                    let device =
                        Device::open(id, &EngineOptions::default()).and_then(|device| Ok((device.memory()?.0, device)));
                    self.check("gpu", device, |(free, device)| {
                        format!("{id}: {}, {} free", device.description(), gib(*free))
                    });
                }
            }
        }
    }

    fn hub(&mut self, needed: bool) {
        match hub::token() {
            Some((_, place)) => Self::line("ok", "token", &format!("found in {place}")),
            None => {
                Self::line("note", "token", "none; ShieldGemma is gated, so set HF_TOKEN before its first download")
            }
        }
        let (cache, offline) = (hub::cache_folder(), if hub::offline() { ", offline" } else { "" });
        let nearest = cache.ancestors().find(|folder| folder.exists()).unwrap_or(std::path::Path::new("."));
        match tempfile::tempfile_in(nearest) {
            Ok(_) => Self::line("ok", "cache", &format!("{} is writable{offline}", cache.display())),
            Err(error) => {
                let text = format!(
                    "{} is not writable ({error}){offline}; to download, set HF_HOME to a writable folder",
                    cache.display()
                );
                self.failed |= needed && !hub::offline();
                Self::line(if needed && !hub::offline() { "FAIL" } else { "note" }, "cache", &text);
            }
        }
    }

    /// Reads what is at hand of a model. Weights are not downloaded.
    async fn model(&mut self, spec: &ModelSpec) -> Option<Geometry> {
        let opened = async {
            let files = Files::open(&spec.source, false).await?;
            anyhow::Ok((files.geometry().await?, files.without_downloads()))
        };
        let describe = |(geometry, files): &(Geometry, Files)| {
            format!("{}: {} layers of width {}, in {}", spec.id, geometry.layers(), geometry.width, files.location())
        };
        let (geometry, files) = self.check("model", opened.await.with_context(|| spec.id.clone()), describe)?;
        let checked = files.checkpoint(geometry.clone()).await.and_then(|checkpoint| {
            crate::prompt::Prompter::new(&checkpoint.tokenizer, checkpoint.descriptor, geometry.vocabulary).map(drop)
        });
        match checked {
            Err(error) if error.is::<crate::model::Missing>() && matches!(files, Files::Hub(_)) && !hub::offline() => {
                Self::line(
                    "note",
                    "weights",
                    &format!(
                        "not all in the cache yet; a start downloads them, as does `shieldserve pull {}`",
                        spec.id
                    ),
                );
            }
            checked => drop(self.check("weights", checked, |()| "the tokenizer and every tensor are there".to_owned())),
        }
        Some(geometry)
    }

    fn device(&mut self, device: &Device, models: &[Tenancy], options: &EngineOptions) {
        let describe = |capacities: &Vec<Capacity>| {
            let one = |(model, capacity): (&Tenancy, &Capacity)| {
                let weights = gib(device.footprint(model.geometry, [true; 2]).weights);
                format!(
                    "{} fits on {}: {weights} of weights and a KV pool of {} tokens",
                    model.id, device.id, capacity.pages
                )
            };
            models.iter().zip(capacities).map(one).collect::<Vec<_>>().join("; ")
        };
        let capacities = self.check("fit", memory::plan(device, models, options), describe).unwrap_or_default();
        for (model, capacity) in models.iter().zip(capacities) {
            self.check("kernels", device.reserve(model.geometry, capacity, [true; 2], true), |reserved| {
                let errors = reserved.report.as_ref().map(ToString::to_string).unwrap_or_default();
                format!("{} on {}, at {}'s sizes; largest errors: {errors}", reserved.kernel, device.id, model.id)
            });
        }
    }
}

pub async fn run(config: Config, options: EngineOptions) -> Result<u8> {
    let (mut findings, options, mut specs) = (Findings::default(), options.or(config.engine), config.models);
    Findings::line(
        "ok",
        "build",
        &format!("{}, {} CUDA", env!("CARGO_PKG_VERSION"), if cfg!(feature = "cuda") { "with" } else { "without" }),
    );
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    findings.check("cpu", Isa::checked(), |isa| {
        format!("{threads} threads; {isa}; {} of memory free", gib(memory::free_on_host()))
    });
    findings.gpus();
    findings.hub(specs.iter().any(|spec| matches!(spec.source, Source::Hub { .. })));
    let mut geometries = Vec::new();
    for spec in &specs {
        geometries.push(findings.model(spec).await);
    }
    if geometries.iter().all(Option::is_none) {
        Findings::line("note", "model", "checking the kernels with demo instead");
        specs = vec![ModelSpec::new("demo", Source::Demo)];
        geometries = vec![Some(Files::Demo.geometry().await?)];
    }
    let describe = |placement: &engine::Placement| {
        crate::text::list(placement.iter().map(|(device, _)| format!("{} in {}", device.id, device.dtype())))
    };
    for (device, indices) in findings.check("device", engine::place(&specs, &options), describe).unwrap_or_default() {
        let tenancy = |index: usize| {
            Some(Tenancy { id: &specs[index].id, geometry: geometries[index].as_ref()?, bf16_weights: [true; 2] })
        };
        let models: Vec<Tenancy> = indices.into_iter().filter_map(tenancy).collect();
        if !models.is_empty() {
            findings.device(&device, &models, &options);
        }
    }
    Ok(if findings.failed { ERROR } else { 0 })
}
