import copy
import math
import pickle

import pytest
import torch

from bqnpm_torch.errors import InputError
from bqnpm_torch.prox import Box


@pytest.mark.parametrize(
    ("box", "expected"),
    [
        (Box(), [-2, 0.5, 3]),
        (Box(0), [0, 0.5, 3]),
        (Box(None, 1), [-2, 0.5, 1]),
        (Box(0.0, torch.tensor([math.inf, 0, 2], dtype=torch.float64)), [0, 0, 2]),
        (Box(torch.tensor([-1, 1, 0]), 2.5), [-1, 1, 2.5]),
    ],
    ids=repr,
)
def test_projection_by_a_box_and_its_copies(box, expected):
    x = torch.tensor([-2, 0.5, 3])
    for duplicate in box, copy.deepcopy(box), pickle.loads(pickle.dumps(box)):
        projected = duplicate.project(x)
        assert projected.tolist() == expected
        assert projected.dtype == x.dtype and projected.data_ptr() != x.data_ptr()


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ((1, 0), "empty"),
        ((torch.tensor([0.0, 2.0]), 1), "empty"),
        ((math.nan, None), "NaN"),
        ((math.inf, None), "inf"),
        (([0, 1], None), "number or a tensor"),
        ((torch.zeros(2), torch.ones(3)), "do not fit"),
        ((torch.zeros(3), None), "broadcast"),
    ],
)
def test_bad_bounds_name_their_cause(bounds, cause):
    with pytest.raises(InputError, match=cause):
        Box(*bounds).project(torch.zeros(2))
