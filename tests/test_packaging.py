import os
import shutil
import subprocess
import sys
from pathlib import Path

from bqnpm_torch.recon import read_result

ROOT = Path(__file__).resolve().parents[1]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def files(package):
    return {p.relative_to(package) for p in package.rglob("*.*") if p.suffix != ".pyc"}


def test_the_installed_command_works_outside_the_checkout(tmp_path):
    """From a git URL pip builds a wheel, and of those files alone that git does not ignore."""
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "bqnpm_torch", source / "bqnpm_torch")
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, source)
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org")
    for step in ("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Test"):
        run(*git, *step)
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index"
    run(*pip, "--target", site, f"git+{source.as_uri()}")
    shutil.rmtree(source)
    assert files(site / "bqnpm_torch") == files(ROOT / "bqnpm_torch")

    settings = ["+experiment=demo", "data.shape=[16,16]", "max_passes=1", "hydra.run.dir=out"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    run(site / "bin" / "bqnpm-reconstruct", *settings, cwd=tmp_path, env=environment)
    assert read_result(tmp_path / "out").refractive_index.shape == (16, 16)
