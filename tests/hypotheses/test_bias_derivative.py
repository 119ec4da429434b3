"""The two routes to the derivative of the bias agree."""

from experiments import bias_derivative


def test_the_limit_and_the_reweighted_estimator_agree():
    table = bias_derivative.run(n=10_000, replicates=12, thetas=(0.0, 1.0))
    for kind in ("bias", "derivative"):
        error = (table[f"{kind}_simulated"] - table[kind]).abs()
        assert (error < 4 * table[f"{kind}_mc_error"]).all()
    assert table.query("theta == 0")["bias"].abs().max() < 1e-9
    assert (table["derivative"].abs() > 5 * table["derivative_mc_error"]).all()
