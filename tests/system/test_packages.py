"""What a user can install. WHEEL names a wheel to test, in place of one that is made of the tests' own build."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from servers import ROOT, TARGET, provide

CASE = json.loads((ROOT / "tests/fixtures/demo.json").read_text())[0]
TOOLS = Path(sys.executable).parent


def assert_gives_a_verdict(command, folder):
    """Runs it with no Rust, no Hub and no checkout in sight."""
    variables = {"PATH": "/usr/bin:/bin", "HOME": str(folder), "HF_HUB_OFFLINE": "1"}
    assert shutil.which("cargo", path=variables["PATH"]) is None

    arguments = ["classify", "--model", "demo", "--device", "cpu", "--json", CASE["request"]["text"]]
    result = subprocess.run([*command, *arguments], cwd=folder, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

    assert [one["score"] for one in json.loads(result.stdout)["categories"]] == pytest.approx(CASE["f32"], abs=0.001)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    if "WHEEL" in os.environ:
        return Path(os.environ["WHEEL"])

    folder = tmp_path_factory.mktemp("wheel")
    options = ["--profile", "dev", "--compression-level", "1", "--out", folder]
    subprocess.run([TOOLS / "maturin", "build", *options], cwd=ROOT, check=True)
    [wheel] = folder.glob("*.whl")
    return wheel


@pytest.fixture(scope="module")
def archive():
    subprocess.run(["cargo", "package", "--locked", "--no-verify", "--allow-dirty"], cwd=ROOT, check=True)
    return max(TARGET.glob("package/shieldserve-*.crate"), key=lambda path: path.stat().st_mtime)


def test_pip_installs_the_wheel(wheel, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", "--no-index", wheel], check=True)
    assert_gives_a_verdict([tmp_path / "venv/bin/shieldserve"], tmp_path)


def test_uvx_runs_the_wheel(wheel, tmp_path):
    uvx = [provide("uv") / "bin/uvx", "--offline", "--python", sys.executable]
    assert_gives_a_verdict([*uvx, "--from", wheel, "shieldserve"], tmp_path)


def test_the_crates_archive_is_small_and_has_every_file_that_a_build_reads(archive):
    assert archive.stat().st_size < 10_000_000

    with tarfile.open(archive) as files:
        packed = {name.split("/", 1)[1] for name in files.getnames()}
    tracked = subprocess.check_output(["git", "ls-files", "src", "kernels", "models", "build.rs"], cwd=ROOT, text=True)
    assert set(tracked.splitlines()) | {"Cargo.lock"} <= packed


def cargo_install(folder, *source):
    subprocess.run(["cargo", "install", "--locked", "--target-dir", TARGET, "--root", folder, *source], check=True)
    return [folder / "bin/shieldserve"]


@pytest.mark.release_build
def test_cargo_installs_the_crates_archive(archive, tmp_path):
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, filter="data")
    assert_gives_a_verdict(cargo_install(tmp_path / "root", "--path", tmp_path / archive.stem), tmp_path)


@pytest.mark.release_build
def test_cargo_installs_a_git_url(tmp_path):
    assert_gives_a_verdict(cargo_install(tmp_path / "root", "--git", ROOT.as_uri()), tmp_path)
