import pytest

from experiments.kills import CONFIGS, survives


@pytest.mark.study
def test_a_killed_command_resumes_to_the_same_draws(tmp_path):
    outcome = survives(tmp_path, CONFIGS["horseshoe"], kills=3, draws=4000)
    assert outcome.landed == 3 and outcome.in_write >= 1 and outcome.identical
    assert not list(tmp_path.rglob("*.partial"))
