from experiments.kills import survives


def test_a_killed_command_resumes_to_the_same_draws(tmp_path):
    landed, _, identical = survives(tmp_path, kills=2, draws=4000)
    assert landed == 2 and identical
