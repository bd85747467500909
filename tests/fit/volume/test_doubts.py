from bh_solvers.fit.volume.planes import poor_fit


def test_only_a_residual_that_neither_noise_nor_a_gain_explains_is_doubted():
    assert not poor_fit(misfit=2.5e-3, noise=0.52) and not poor_fit(misfit=5e-5, noise=5.0)
    assert "9.8 times the noise" in poor_fit(misfit=2.3e-3, noise=4.9)[0]
