import dataclasses

import numpy as np
import pytest
import torch

from bqnpm_torch import InputError
from bqnpm_torch.data import Simulation
from bqnpm_torch.data.phantom import phantom
from bqnpm_torch.recon import snr_db

SMALL = Simulation(shape=(32, 32), n_views=6, image_size=64)


@pytest.fixture
def simulations(monkeypatch, tmp_path):
    """Count the real simulations, starting from an empty cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls, real = [], Simulation._simulate
    monkeypatch.setattr(Simulation, "_simulate", lambda *a: calls.append(a[0]) or real(*a))
    return calls


def test_the_phantom_has_the_papers_peak_and_an_empty_volume_scores_34_db():
    index = phantom("shepp_logan", (64, 64, 64), 1.43, 1.333)
    assert float(index.min()) == 1.333
    assert float(index.max()) == pytest.approx(1.43)
    assert snr_db(torch.full_like(index, 1.333), index) == pytest.approx(34.2, abs=0.2)


def test_noise_has_the_stated_level_and_follows_its_seed():
    clean = SMALL.fields().field
    noisy = [dataclasses.replace(SMALL, noise=0.2, seed=s).fields().field for s in (1, 1, 2)]
    assert np.linalg.norm(noisy[0] - clean) / np.linalg.norm(clean - 1) == pytest.approx(0.2, 1e-4)
    assert np.array_equal(noisy[0], noisy[1])
    assert not np.array_equal(noisy[0], noisy[2])


def test_finer_grids_converge_and_the_truth_keeps_their_mass():
    runs = [dataclasses.replace(SMALL, refinement=r) for r in (1, 2.5, 8)]
    coarse, finer, finest = (run.fields().field for run in runs)
    assert 0 < np.linalg.norm(finer - finest) < 0.6 * np.linalg.norm(coarse - finest)
    fine = phantom("shepp_logan", (80, 80), 1.43, 1.333)
    assert runs[1].truth().shape == (32, 32)
    assert float(runs[1].truth().mean()) == pytest.approx(float(fine.mean()), rel=1e-12)


def test_born_agrees_with_lippmann_schwinger_only_on_a_weak_sample():
    def difference(peak):
        full = dataclasses.replace(SMALL, peak_index=peak)
        a, b = full.fields().field, dataclasses.replace(full, model="born").fields().field
        return np.linalg.norm(a - b) / np.linalg.norm(a - 1)

    assert difference(1.334) < 0.01
    assert difference(1.43) > 0.3


def test_fields_are_cached_by_their_settings(simulations):
    first = SMALL.fields()
    assert np.array_equal(SMALL.fields().field, first.field)
    dataclasses.replace(SMALL, noise=0.1, half_angle_deg=42).fields()
    assert len(simulations) == 1
    dataclasses.replace(SMALL, peak_index=1.4).fields()
    assert len(simulations) == 2


def test_a_damaged_cache_never_changes_the_fields(simulations, tmp_path):
    first = SMALL.fields()
    (path,) = tmp_path.glob("bqnpm-torch/*.h5")
    whole = path.read_bytes()
    for spoilt in (first.field[2, :4].tobytes(), np.float64(SMALL.medium_index).tobytes(), whole):
        assert spoilt in whole
        path.write_bytes(whole.replace(spoilt, bytes([spoilt[0] ^ 1]) + spoilt[1:500]))
        again = SMALL.fields()
        assert np.array_equal(again.field, first.field)
        assert again.medium_index == SMALL.medium_index
    assert len(simulations) == 3


def test_fields_need_no_cache(tmp_path, monkeypatch):
    expected = SMALL.fields(cache=False).field
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert np.array_equal(SMALL.fields().field, expected)
    monkeypatch.setenv("XDG_CACHE_HOME", "~nobody-of-this-name")
    assert np.array_equal(SMALL.fields().field, expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"refinement": 1.1}, "whole sizes"),
        ({"noise": -1}, "noise"),
        ({"model": "mie"}, "mie"),
        ({"half_angle_deg": 95}, "half_angle_deg"),
        ({"phantom": "cat"}, "unknown phantom"),
        ({"wavelength_m": 406.0}, "metres"),
        ({"voxel_size_m": 200e-9}, "too coarse"),
    ],
)
def test_bad_settings_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        dataclasses.replace(SMALL, **change).fields()
