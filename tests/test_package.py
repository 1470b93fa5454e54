"""The package as users get it."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import api_page
import numpy as np
import pytest
import soundfile
import yaml

import loudar_jax as lj

ROOT = Path(__file__).parents[1]


def test_every_public_name_resolves():
    assert [name for name in lj.__all__ if not callable(getattr(lj, name))] == ["solvers"]


def test_the_api_page_is_current_and_has_every_public_name():
    page = api_page.PAGE.read_text(encoding="utf-8")
    assert page == api_page.page(), "Run scripts/api_page.py."
    assert set(re.findall(r"^### \[`(\w+)", page, re.MULTILINE)) == set(lj.__all__)


def test_the_citation_and_the_changelog_name_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == version
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_every_link_in_the_docs_leads_to_a_file_and_a_heading():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\((?!https:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / (name or page.name)
            assert target.exists(), (page.name, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles], (
                    page.name,
                    anchor,
                )


def test_docs_and_configs_use_public_names_alone():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("configs/*.py")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages if page != api_page.PAGE)
    assert not re.findall(r"loudar_jax\.\w+", text)
    imported = re.findall(r"\w+", " ".join(re.findall(r"from loudar_jax import (.*)", text)))
    assert {*re.findall(r"\blj\.(\w+)", text), *imported} == set(lj.__all__)


@pytest.mark.parametrize(
    ("call", "status", "said"),
    [
        ("--help", 0, ""),
        ("restore missing.wav", 1, "missing.wav: no such file"),
        ("restore a.wav --fats", 2, "--fast"),
        ("restore a.wav --prior vioce", 2, "no such prior"),
        ("restore a.wav -o a.txt", 2, "a.txt"),
    ],
)
def test_help_and_slips_do_not_import_jax(tmp_path, call, status, said):
    (tmp_path / "a.wav").write_bytes(b"RIFF")
    command = [sys.executable, "-X", "importtime", "-m", "loudar_jax", *call.split()]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "typer" in imported, "jax" in imported) == (status, True, False)
    assert said in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("source", "flags"), [("wheel", "--prior voice-latent"), ("git", "--fast")])
def test_an_installed_copy_restores_a_real_recording(source, flags, shared, tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    subprocess.run([*pip, "install", "--no-deps", "--target", tmp_path / "site", requirement], check=True)

    take = shared / "yardstick" / "voice" / "room" / "vocadito_1_00.flac"
    program = "import loudar_jax.cli as cli; print(cli.__file__, flush=True); cli.main()"
    command = [sys.executable, "-c", program, "restore", take, "-o", tmp_path / "dry.flac", *flags.split()]
    done = subprocess.run(command, cwd=tmp_path / "site", stdout=subprocess.PIPE, text=True, check=True)
    assert Path(done.stdout.strip()).is_relative_to(tmp_path)
    wet, dry = soundfile.read(take)[0], soundfile.read(tmp_path / "dry.flac")[0]
    assert dry.shape == wet.shape
    assert 0.05 < np.std(dry - wet) / np.std(wet) < 1
