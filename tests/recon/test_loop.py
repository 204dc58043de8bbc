import dataclasses
import functools
import re
import signal
import time

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from bqnpm_torch import ASPM, BQNPM, SQNPM, ConvergenceWarning, InputError
from bqnpm_torch.data import Simulation
from bqnpm_torch.recon import (
    Misfit,
    ModelSettings,
    RunOptions,
    Settings,
    read_result,
    reconstruct,
    simulated_problem,
    solve,
)
from bqnpm_torch.run._monitor import Monitor

run = functools.partial(reconstruct, progress=False)


def interrupt_at(iteration):
    return lambda step: step.iteration == iteration and signal.raise_signal(signal.SIGINT)


def test_the_full_size_strong_sample_reaches_50_db_in_one_pass():
    result = run(Simulation(), max_passes=1, monitor_every=0)
    assert 43 < result.history[0]["snr_db"] < 45
    assert result.summary["snr_db"] > 50
    assert result.summary["status"] == "limit"


def test_a_linear_problem_ends_at_the_non_negative_least_squares_cost(small):
    simulation = dataclasses.replace(small, shape=(6, 6), voxel_size_m=130e-9, noise=0.3)
    settings = Settings(model=ModelSettings(name="born"), prior=None, dtype=torch.float64)
    problem = simulated_problem(simulation, settings)
    misfit = problem.stages[0](None, {}).misfit
    scale = misfit.data.norm(dim=1, keepdim=True) * (2 * len(misfit.data)) ** 0.5
    columns = [misfit.model(e.view(6, 6)) for e in torch.eye(36, dtype=torch.float64)]
    *matrix, data = (torch.view_as_real(y / scale).flatten() for y in [*columns, misfit.data])
    best = nnls(torch.stack(matrix, 1).numpy(), data.numpy())[1] ** 2
    result = solve(problem, RunOptions(max_passes=150, optimizer=BQNPM, progress=False))
    assert best * (1 - 1e-9) <= result.summary["cost"] <= best * 1.002


def test_the_default_stops_by_itself_no_worse_than_the_papers_recipe(small):
    default = run(small)
    paper = run(small, optimizer=BQNPM.paper, n_subsets=4, max_iterations=100)
    assert default.converged
    assert default.summary["cost"] <= paper.summary["cost"]
    assert default.summary["view_gradients"] < 2 * paper.summary["view_gradients"]


def test_the_default_does_not_settle_on_the_error_of_its_loose_solves(small):
    exact, loose = ModelSettings(tol=1e-5), ModelSettings(tol=0.1, final_tol=0.1)
    models = exact, loose, ModelSettings(tol=0.1)
    best, *others = (run(small, model=model).refractive_index for model in models)
    never_tightened, tightened = (np.linalg.norm(index - best) for index in others)
    assert tightened < 0.3 * never_tightened


def test_born_is_clearly_worse_on_the_strong_sample(small):
    errors = [run(small, model=m).summary["contrast_error"] for m in ("lippmann_schwinger", "born")]
    assert errors[1] > 1.3 * errors[0]


@pytest.mark.parametrize(
    "optimizer",
    [BQNPM, functools.partial(BQNPM.paper, strategy="II"), functools.partial(ASPM, lr=0.2), SQNPM],
)
def test_an_interrupted_run_resumes_bit_for_bit(small, tmp_path, optimizer):
    options = {"optimizer": optimizer, "n_subsets": 4, "max_iterations": 24}
    whole = run(small, **options)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        run(small, output=tmp_path, callback=interrupt_at(10), **options)
    part = read_result(tmp_path)
    assert signal.getsignal(signal.SIGINT) is handler
    assert part.summary["status"] == "interrupted"
    next_step = run(small, **options | {"max_iterations": 11})
    assert np.array_equal(next_step.refractive_index, part.refractive_index)
    assert torch.load(tmp_path / "checkpoint.pt", weights_only=True)["version"] == 4

    rest = run(small, output=tmp_path, resume=tmp_path, **options)
    assert np.array_equal(rest.refractive_index, whole.refractive_index)
    assert rest.summary["view_gradients"] == whole.summary["view_gradients"]
    assert read_result(tmp_path / "earlier" / "1").summary == part.summary


def test_resuming_with_other_data_or_settings_or_a_cut_checkpoint_is_refused(small, tmp_path):
    run(small, output=tmp_path, max_iterations=3)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for data, options, cause in [
        (dataclasses.replace(small, noise=0.2), {}, "checksum"),
        (small, {"smoothing": 2}, "weight"),
        (small, {"n_subsets": 2}, "n_subsets"),
        (small, {"optimizer": ASPM}, "optimizer"),
    ]:
        with pytest.raises(InputError, match=f"cannot resume.*{cause}"):
            run(data, output=tmp_path, resume=tmp_path, config="other", **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    (tmp_path / "checkpoint.pt").write_bytes(before[tmp_path / "checkpoint.pt"][:300])
    with pytest.raises(InputError, match="cut short"):
        run(small, resume=tmp_path)


def test_no_run_overwrites_another(small, tmp_path):
    first = run(small, output=tmp_path, max_iterations=1)
    with pytest.raises(InputError, match="already holds a run"):
        run(small, output=tmp_path, max_iterations=2)
    assert read_result(tmp_path).summary == first.summary


@pytest.mark.parametrize(
    "record_seconds", [lambda now: 3, lambda now: 1 if 0 < now < 85 else 4], ids=["even", "uneven"]
)
def test_monitoring_is_off_the_clock_and_within_its_share(small, monkeypatch, record_seconds):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def taking(seconds, real):
        def timed(*arguments):
            now[0] += seconds(now[0])
            return real(*arguments)

        return timed

    monkeypatch.setattr(Misfit, "backward", taking(lambda now: 1, Misfit.backward))
    monkeypatch.setattr(Misfit, "per_view", taking(record_seconds, Misfit.per_view))
    result = run(small, optimizer=functools.partial(BQNPM, tol=0), max_iterations=80)
    assert result.summary["seconds"] == 80
    assert result.summary["monitor_seconds"] <= 80 / 4
    assert sum("cost_is_running" not in row for row in result.history) >= 5


def test_diagnostics_follow_the_papers_definitions(small):
    steps = []
    options = {"optimizer": BQNPM.paper, "n_subsets": 11, "max_iterations": 4, "monitor_every": 1}
    result = run(small, diagnostics=True, callback=steps.append, **options)
    stage = simulated_problem(small).stages[0](None, {})
    x = steps[2].x.requires_grad_()
    gradients = [
        torch.autograd.grad(stage.misfit(x, torch.tensor([v]))[0], x)[0] for v in range(11)
    ]
    error = sum(g - gradients[2] for g in gradients) / 11
    step = (steps[3].x - steps[2].x.detach()).square().sum() / stage.start.square().sum()
    row = result.history[4]
    assert row["gradient_error"] == pytest.approx(float(error.square().sum()), rel=1e-3)
    assert row["relative_step"] == pytest.approx(float(step), rel=1e-4)
    assert row["smallest_relative_step"] == min(r["relative_step"] for r in result.history[1:])


@pytest.mark.filterwarnings("ignore:.*solves did not converge")
def test_far_too_long_a_step_is_recovered_from_or_reported(small):
    settled = run(small).summary["cost"]
    with pytest.warns(ConvergenceWarning, match="diverged"):
        fixed = run(small, model="born", optimizer=functools.partial(ASPM, alpha=1e-5))
    assert fixed.summary["status"] == "diverged"
    hasty = run(
        small, model=ModelSettings(max_iter=30), optimizer=functools.partial(BQNPM, alpha=1e-5)
    )
    assert hasty.summary["cost"] < 1.05 * settled


def test_solves_that_do_not_converge_are_reported(small):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        result = run(small, model=ModelSettings(tol=1e-6, max_iter=1), max_iterations=2)
    assert result.summary["unconverged_solves"] > 0


def test_nothing_is_made_on_the_default_device(small):
    expected = run(small, max_iterations=14, device="cpu")
    with torch.device("meta"):
        result = run(small, max_iterations=14, device="cpu")
    assert np.array_equal(result.refractive_index, expected.refractive_index)


@pytest.mark.cuda
def test_auto_takes_cuda_and_agrees_with_the_cpu(small, gpu):
    steps = []
    result = run(small, callback=steps.append, device="auto" if gpu.type == "cuda" else gpu)
    assert steps[-1].x.device == gpu
    assert result.summary["cost"] == pytest.approx(run(small, device="cpu").summary["cost"], 1e-2)


@pytest.mark.parametrize("optimizer", [BQNPM, BQNPM.paper, ASPM])
def test_one_pass_sees_every_view(small, monkeypatch, optimizer):
    seen, backward = set(), Misfit.backward
    monkeypatch.setattr(Misfit, "backward", lambda *a: seen.update(a[2]) or backward(*a))
    run(small, optimizer=optimizer, n_subsets=4, max_passes=1)
    assert seen == set(range(11))


def test_a_prox_that_did_not_converge_is_reported(small):
    hasty = functools.partial(BQNPM, prox_max_iter=1, prox_tol=1e-7)
    with pytest.warns(ConvergenceWarning, match="prox did not converge.*prox_max_iter"):
        summary = run(small, optimizer=hasty, max_passes=4, smoothing=10).summary
    assert summary["unconverged_proxes"] == summary["iteration"]
    assert "prox did not converge" in summary["warnings"][0]
    assert run(small).summary["warnings"] == []


def test_every_pass_has_four_rows_at_no_extra_solves(small, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Monitor, "due", lambda *_: False)
    calls, per_view = [], Misfit.per_view
    monkeypatch.setattr(Misfit, "per_view", lambda *a: calls.append(1) or per_view(*a))
    result = reconstruct(small, n_subsets=11, output=tmp_path)
    rows = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    assert len(calls) == 2
    assert np.diff(rows["iteration"]).max() <= 11 / 4
    assert np.isfinite([rows[name][1:] for name in ("cost", "running_cost", "snr_db")]).all()
    assert rows["running_cost"][-1] == pytest.approx(result.summary["cost"], rel=0.02)
    assert [row.get("cost_is_running", 0) for row in result.history[-2:]] == [1, 0]
    assert re.search(r"stage 1/1 100%.*stops at 1e-03", capsys.readouterr().err.split("\r")[-1])
