//! Brings one file into the cache whole, or not at all.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow};
use futures_util::StreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use sha2::Digest;
use tokio::time::timeout;

use super::remote::{self, Failure, File, PATIENCE, Remote};

/// Makes sure that `blob` holds `file`. The caller holds the blob's lock.
pub async fn fetch(remote: &Remote, name: &str, file: &File, blob: &Path) -> Result<()> {
    if blob.exists() {
        match verify(blob, file).await {
            Ok(()) => return Ok(()),
            Err(error) => tracing::warn!("the cached {name} is damaged and is fetched again: {error}"),
        }
    }
    tracing::info!(repository = remote.repository, bytes = file.size, "downloading {name}");
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")?;
    let bar = ProgressBar::new(file.size).with_style(style).with_message(name.to_owned());
    // The name is Python's, so either continues what the other began.
    let (partial, furthest) = (blob.with_extension("incomplete"), AtomicU64::new(0));
    let fetched = remote::retry(name, || async {
        // A transfer that gets further than any before it does not count as an attempt.
        while let Err(failure) = transfer(remote, name, file, &partial, &bar).await {
            let reached = partial.metadata().map_or(0, |metadata| metadata.len());
            if reached <= furthest.fetch_max(reached, Ordering::Relaxed) || matches!(failure, Failure::Lasting(_)) {
                return Err(failure);
            }
        }
        verify(&partial, file).await.map_err(|error| {
            let _ = std::fs::remove_file(&partial);
            Failure::passing(error)
        })
    });
    let fetched = fetched.await;
    bar.finish_and_clear();
    if let Err(error) = fetched {
        let _ = std::fs::remove_file(&partial);
        return Err(error);
    }
    Ok(std::fs::rename(partial, blob)?)
}

/// Appends what `partial` lacks.
async fn transfer(remote: &Remote, name: &str, file: &File, partial: &Path, bar: &ProgressBar) -> Result<(), Failure> {
    let disk = |error: std::io::Error| Failure::Lasting(anyhow!("cannot write {}: {error}", partial.display()));
    let mut out = std::fs::File::options().create(true).append(true).open(partial).map_err(disk)?;
    let mut written = out.metadata().map_err(disk)?.len();
    if written >= file.size {
        return Ok(());
    }
    let (owner, model) = hf_hub::split_id(&remote.repository);
    let repository = remote.client.model(owner, model);
    let request = repository.download_file_stream().filename(name).revision(file.commit.clone());
    let request = request.maybe_range((written > 0).then_some(written..file.size)).send();
    let (length, mut stream) =
        timeout(PATIENCE, request).await.map_err(Failure::passing)?.map_err(|error| remote.failure(error))?;
    if length != Some(file.size - written) {
        // The server has ignored the range.
        out.set_len(0).map_err(disk)?;
        written = 0;
    }
    while written <= file.size
        && let Some(bytes) = timeout(4 * PATIENCE, stream.next()).await.map_err(Failure::passing)?
    {
        let bytes = bytes.map_err(|error| remote.failure(error))?;
        out.write_all(&bytes).map_err(disk)?;
        written += bytes.len() as u64;
        bar.set_position(written);
    }
    out.sync_all().map_err(disk)
}

async fn verify(path: &Path, file: &File) -> Result<()> {
    let (content, size, etag) = (std::fs::File::open(path)?, file.size, file.etag.clone());
    let found = content.metadata()?.len();
    anyhow::ensure!(found == size, "its size is {found} bytes, and should be {size}");
    let hash = tokio::task::spawn_blocking(move || match etag.len() {
        64 => digest::<sha2::Sha256>(content),
        _ => digest::<sha1::Sha1>(format!("blob {size}\0").as_bytes().chain(content)),
    });
    let hash = hash.await?.with_context(|| format!("cannot read {}", path.display()))?;
    anyhow::ensure!(hash == file.etag, "its hash is {hash}, and should be {}", file.etag);
    Ok(())
}

fn digest<D: Digest>(mut source: impl Read) -> std::io::Result<String> {
    let (mut hasher, mut buffer) = (D::new(), vec![0; 1 << 20]);
    loop {
        match source.read(&mut buffer)? {
            0 => return Ok(hex::encode(hasher.finalize())),
            count => hasher.update(&buffer[..count]),
        }
    }
}
