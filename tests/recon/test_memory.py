import pytest
import torch

from bqnpm_torch import InputError, _memory
from bqnpm_torch.recon import reconstruct
from bqnpm_torch.run._memory import check_memory


@pytest.mark.parametrize(
    ("own", "file", "unlimited"),
    [
        ("0::/job/step", "job/memory.max", "max"),
        ("3:cpu:/\n2:memory:/job/step", "memory/job/memory.limit_in_bytes", str(2**63)),
    ],
    ids=["cgroups-2", "cgroups-1"],
)
def test_a_containers_limit_counts(small, tmp_path, monkeypatch, own, file, unlimited):
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    (tmp_path / "own").write_text(own)
    limit = tmp_path / file
    limit.parent.mkdir(parents=True)
    options = {"max_iterations": 1, "device": "cpu", "progress": False}

    limit.write_text(unlimited + "\n")
    assert reconstruct(small, **options).summary["iteration"] == 1
    limit.write_text("1000\n")
    with pytest.raises(InputError, match=r"and 0\.0 GB are free"):
        reconstruct(small, **options)


def test_a_cuda_device_is_never_asked_without_its_index(monkeypatch):
    def as_in_torch_2_4(device):
        return (10**6, 10**6) if device is None else [(10**6, 10**6)][torch.device(device).index]

    monkeypatch.setattr(torch.cuda, "mem_get_info", as_in_torch_2_4)
    with pytest.raises(InputError, match="GB are free"):
        check_memory(2e6, torch.device("cuda"), "64×64×64", "born")
