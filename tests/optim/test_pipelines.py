"""BQNPM in other people's loops: networks, ``DataLoader``, Lightning and DDP."""

import copy
import datetime
import socket

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from bqnpm_torch import BQNPM, SQNPM, InputError, SubsetSampler
from tests.optim.problems import Regression, run, solve


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("task", ["regression", "classification"])
@pytest.mark.parametrize(
    ("batch", "dropout"), [(256, 0.0), (32, 0.0), (32, 0.1)], ids=["full", "shuffled", "dropout"]
)
def test_a_network_trains_with_no_settings(batch, dropout, task, seed):
    torch.manual_seed(seed)
    inputs = torch.randn(256, 3)
    a, b, c = inputs.T
    if task == "regression":
        targets, width, loss = ((2 * a).sin() + b * c)[:, None], 1, nn.MSELoss()
    else:
        targets, width, loss = (a * b > 0).long() + (c > 0.5), 3, nn.CrossEntropyLoss()
    model = nn.Sequential(nn.Linear(3, 48), nn.ReLU(), nn.Dropout(dropout), nn.Linear(48, width))
    before = loss(model(inputs), targets).item()

    def batch_loss(_):
        rows = torch.randperm(256)[:batch]
        return loss(model(inputs[rows]), targets[rows])

    run(BQNPM(model.parameters()), batch_loss, 200)
    assert loss(model.eval()(inputs), targets) < 0.3 * before


def dataset_of(problem):
    return TensorDataset(problem.matrix, problem.data)


@pytest.mark.parametrize(
    ("method", "options", "workers"),
    [(BQNPM, {}, 0), (BQNPM, {"strategy": "II"}, 1), (SQNPM, {"lr": 0.5}, 0)],
    ids=["default", "worker", "sqnpm"],
)
def test_a_data_loader_feeds_the_expected_subsets(method, options, workers):
    problem = Regression(4)
    x, optimizer = solve(problem, 0, method, **options)
    sampler = SubsetSampler(optimizer, np.int64(48))
    loader = DataLoader(dataset_of(problem), batch_sampler=sampler, num_workers=workers)
    for length in (4, 2, 4, 4):  # One epoch is abandoned half-way.
        for _, (matrix, data) in zip(range(length), loader, strict=False):
            optimizer.zero_grad()
            ((matrix @ x - data).square().mean() / 2).backward()
            optimizer.step()
    assert torch.equal(x, solve(problem, 14, method, **options)[0])


def test_the_sampler_cuts_given_subsets_for_accumulation():
    optimizer = BQNPM([torch.zeros(1)], n_subsets=2, alpha=1.0)
    sampler = SubsetSampler(optimizer, [[0, 1, 2], torch.tensor([2, 5])], accumulate=2)
    assert list(sampler) == [[0, 2], [1], [2], [5]]
    assert len(sampler) == 4
    for subsets, accumulate in [([[0]], 1), (1, 1), (4, 3)]:
        with pytest.raises(InputError):
            SubsetSampler(optimizer, subsets, accumulate)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("accumulate", [1, 2])
def test_lightning_trains_and_resumes(accumulate, tmp_path):
    lightning = pytest.importorskip("lightning")
    problem = Regression(4)

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(problem.start())

        def training_step(self, batch):
            matrix, data = batch
            return (matrix @ self.x - data).square().mean() / 2

        def configure_optimizers(self):
            return BQNPM(self.parameters(), **problem.options)

        def train_dataloader(self):
            sampler = SubsetSampler(self.trainer.optimizers[0], 48, accumulate)
            return DataLoader(dataset_of(problem), batch_sampler=sampler)

    def fit(epochs, **resume):
        trainer = lightning.Trainer(
            max_epochs=epochs,
            accumulate_grad_batches=accumulate,
            accelerator="cpu",
            default_root_dir=tmp_path,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(Model(), **resume)
        return trainer

    unbroken = fit(5).model.x
    torch.testing.assert_close(unbroken, solve(problem, 20)[0])
    fit(3).save_checkpoint(tmp_path / "saved.ckpt")
    assert torch.equal(fit(5, ckpt_path=tmp_path / "saved.ckpt").model.x, unbroken)


def train(model, problem, rank=0, ranks=1):
    def loss(subset):
        rows = problem.subsets[subset][rank::ranks]
        return (model(problem.matrix[rows])[:, 0] - problem.data[rows]).square().mean() / 2

    weight, bias = model.parameters()
    groups = [{"params": [weight]}, {"params": [bias], "prior": None, "constraint": None}]
    run(BQNPM(groups, **problem.options), loss, 20)
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def train_one_rank(rank, model, problem, folder):
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=120)
    address = (folder / "rendezvous").as_uri()
    dist.init_process_group("gloo", address, timeout, world_size=2, rank=rank)
    shared = nn.parallel.DistributedDataParallel(copy.deepcopy(model))  # not the shared memory
    torch.save(train(shared, problem, rank, 2), folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.skipif(not dist.is_available(), reason="torch was built without distributed")
def test_two_ranks_of_distributed_data_parallel_step_as_one_process(
    tmp_path, monkeypatch, pytestconfig
):
    monkeypatch.syspath_prepend(pytestconfig.rootpath)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    problem, model = Regression(4), nn.Linear(8, 1).double()
    expected = train(copy.deepcopy(model), problem)
    torch.multiprocessing.spawn(train_one_rank, (model, problem, tmp_path), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)
    torch.testing.assert_close(first, expected)
