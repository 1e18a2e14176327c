"""Frames as arrays, over a channel that the tests make themselves."""

import numpy as np
import pytest

import aircomp

DEVICES = 10
ANTENNAS = 8
DIMENSION = 60


def received(noise, **settings):
    """The training and the blocks in flat Rayleigh fading, and each device's levels."""
    rng = np.random.default_rng(1)

    def normal(shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    rows = rng.random((DEVICES, DIMENSION))
    sent = [aircomp.encode(row, dimension=DIMENSION, seed=seed, **settings) for seed, row in enumerate(rows)]
    gains = normal((DEVICES, ANTENNAS))
    training = np.einsum("km,ktf->tmf", gains, np.array([own.training for own in sent]))
    blocks = np.einsum("km,kblf->blmf", gains, np.array([own.blocks for own in sent]))
    training = training + np.sqrt(noise) * normal(training.shape)
    blocks = blocks + np.sqrt(noise) * normal(blocks.shape)
    return training, blocks, np.array([own.levels for own in sent])


def test_a_device_sends_a_pilot_and_its_levels_codewords():
    sent = aircomp.encode(np.arange(48) % 32, range=(0, 31), seed=1)
    assert sent.levels.tolist() == [slot % 32 for slot in range(48)]
    assert sent.training.shape == (24, 48) and sent.blocks.shape == (1, 26, 48)
    assert (sent.blocks[0, 0] == 1).all()
    assert np.allclose(sent.blocks[0, 1:], 5 * aircomp.codebook()[:, sent.levels], atol=1e-5)
    with pytest.raises(aircomp.SettingError, match="the dimension takes 48"):
        aircomp.encode([0.5], seed=1)


@pytest.mark.parametrize("noise", [0.1, [0.1] * ANTENNAS])
def test_ten_devices_on_eight_antennas_are_counted_exactly(noise):
    training, blocks, levels = received(0.1)
    result = aircomp.decode(training, blocks, noise, dimension=DIMENSION)
    assert (result.status, result.receiver, result.devices) == ("ok", "signature", DEVICES)
    assert np.array_equal(result.stages.counts, [(levels == level).sum(axis=0) for level in range(32)])
    assert np.allclose(result.mean, levels.mean(axis=0) / 31)


def test_too_much_noise_is_not_ok():
    training, blocks, _ = received(100)
    result = aircomp.decode(training, blocks, 100, dimension=DIMENSION)
    assert result.status != "ok" and result.reason


def test_the_settings_choose_the_receiver_and_training_may_be_absent():
    training, blocks, _ = received(0.1, training_symbols=0)
    result = aircomp.decode(training, blocks, 0.1, dimension=DIMENSION, training_symbols=0, receiver="constrained")
    assert (result.status, result.receiver) == ("suspect", "constrained")


def test_wrong_shapes_and_values_are_errors():
    training, blocks, _ = received(0.1)
    for arguments, words in [
        ((training[0], blocks, 0.1), "training must be numbers"),
        ((training[1:], blocks, 0.1), "shape of the training"),
        ((training, blocks[:1], 0.1), "shape of the blocks"),
        ((training, blocks, [0.1, 0.1]), "shape of the noise"),
        ((training, blocks, 0.1j), "one real power"),
        ((training, blocks, -10), "not in dB"),
        ((training, np.full_like(blocks, np.nan), 0.1), "not finite"),
    ]:
        with pytest.raises(aircomp.SettingError, match=words):
            aircomp.decode(*arguments, dimension=DIMENSION)


def test_settings_are_checked_without_a_run():
    aircomp.check_settings(config="paper", levels=16)
    with pytest.raises(aircomp.SettingError, match="snr_db is 500"):
        aircomp.check_settings(snr_db=500)
    with pytest.raises(aircomp.SettingError):
        aircomp.check_settings(antenas=8)
