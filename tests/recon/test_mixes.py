"""Seeded mixes of faults in 3D: each run is mended, or names a fault that it has."""

import pytest

from benchmarks.mixes import judged, random_mix


@pytest.mark.parametrize("seed", [0, 6, 7, 18, 24, 26, 50, 115])
def test_a_mix_of_faults_is_mended_or_its_cause_is_named(seed):
    verdict = judged(*random_mix(seed), seed)
    assert not verdict.failure, verdict
