import numpy as np
import pytest

import jaxsde
from jaxsde._functions import waves
from jaxsde._functions.frame import Frame
from jaxsde._functions.menu import build_dictionary


def test_each_wave_has_the_covariance_of_a_sinusoid_under_an_envelope():
    states = np.random.default_rng(0).uniform(3, 5, (2000, 1))
    frame = Frame.of(states, np.zeros(1))
    dictionary, catalogue = build_dictionary(jaxsde.Model.default(), frame, states)
    apart = frame.embed(states[:50]) - frame.embed(states[:50]).T
    for c, frequency in enumerate(waves._FREQUENCIES):
        features = dictionary(states[:50])[:, catalogue.columns[c]] @ catalogue.whitening[c]
        right = np.cos(frequency * apart) * np.exp(-((apart / waves._ENVELOPE) ** 2) / 2)
        assert features @ features.T == pytest.approx(right, abs=0.03)
