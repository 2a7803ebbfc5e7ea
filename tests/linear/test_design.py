"""Rules, the first-order fit, the export and the plots."""

import control
import matplotlib
import numpy as np
import pytest
from scipy.signal import sosfilt

import fraccontrol as fc
from fraccontrol import delay, feedback, s

matplotlib.use("Agg")
PLANT = -40 * delay(3) / (11 * s + 1)


@pytest.mark.parametrize("rule", ["ziegler-nichols-step", "ziegler-nichols-ultimate", "simc", "amigo"])
@pytest.mark.parametrize("plant", [PLANT, 2 / (s + 1) ** 4])
def test_pi_rules_stabilise_with_the_plants_sign(rule, plant):
    gains = fc.tuning_rule(rule, plant, kind="pi")
    assert gains.kp * plant.dcgain() > 0
    assert gains.kd == 0
    assert fc.is_stable(feedback(gains.transfer_function() * plant))


def test_ultimate_rule_on_an_integrating_plant():
    gains = fc.tuning_rule("ziegler-nichols-ultimate", 1e3 * delay(2) / s, filter=0.1)
    assert (gains.kp, gains.Ti, gains.Td) == pytest.approx((0.6e-3 * np.pi / 4, 4, 1))
    assert set(gains.to_dict()) == {"kp", "ki", "kd", "integral_order", "derivative_order", "filter"}
    assert gains.transfer_function()(2j) == pytest.approx(gains.kp + gains.ki / 2j + gains.kd * 2j / (1 + 0.2j))


def test_gains_that_do_not_stabilise_are_reported():
    with pytest.warns(fc.FraccontrolWarning, match="does not stabilise"):
        fc.flat_phase(delay(0.1) / (s + 1) * 100 / (s**2 + 0.01 * s + 100) * (1 - s / 50), 3, 100)


def test_flat_phase_pi():
    gains = fc.flat_phase(PLANT, 0.1, 70)
    loop = gains.transfer_function() * PLANT
    assert gains.kd == 0
    assert fc.stability_margins(loop)[1::3] == pytest.approx((70, 0.1))
    assert np.angle(loop(0.10001j) / loop(0.09999j)) == pytest.approx(0, abs=1e-10)


def test_fit_recovers_a_model_from_a_response_and_from_noisy_data():
    response = fc.step_response(PLANT, np.linspace(0, 60, 201))
    exact = fc.fit_first_order(response)
    assert (exact.gain, exact.time_constant, exact.delay) == pytest.approx((-40, 11, 3), rel=1e-6)
    measured = 500 + 0.5 * response.outputs + np.random.default_rng(1).normal(0, 0.1, 201)
    noisy = fc.fit_first_order(response.time + 100, measured, step=0.5)
    assert (noisy.gain, noisy.time_constant, noisy.delay) == pytest.approx((-40, 11, 3), rel=0.03)
    assert fc.tuning_rule("simc", exact, closed_loop_time=8).kp == pytest.approx(-1 / 40)


def test_a_poor_fit_is_reported():
    with pytest.warns(fc.FraccontrolWarning, match="misses"):
        fc.fit_first_order(1 / (s**2 + 0.2 * s + 1))


def test_oustaloup_has_the_textbook_zeros_and_poles():
    system = fc.oustaloup(s**0.5, (0.01, 100), order=2).system
    assert np.sort(-system.zeros().real) == pytest.approx(10 ** np.array([-1.8, -1.0, -0.2, 0.6, 1.4]))
    assert np.sort(-system.poles().real) == pytest.approx(10 ** np.array([-1.4, -0.6, 0.2, 1.0, 1.8]))
    assert abs(system(1j)) == pytest.approx(1)


@pytest.mark.parametrize("orders", [(0.9, 0.8), (1.2, 1.3), (1, 1), (0.5, 0.5)])
def test_exported_pid_states_its_error_and_its_sections_follow_the_step(orders):
    controller = 1 + 2 / s ** orders[0] + 0.3 * s ** orders[1] / (1 + 0.05 * s ** orders[1])
    export = fc.oustaloup(controller, (1e-3, 1e4), period=1e-3)
    points = 1j * np.geomspace(0.1, 10, 999)
    ratio, stated = export.system(points) / controller(points), export.error((0.1, 10))
    assert stated.decibels == pytest.approx(np.abs(20 * np.log10(np.abs(ratio))).max(), rel=1e-3, abs=1e-9)
    assert stated.degrees == pytest.approx(np.abs(np.angle(ratio, deg=True)).max(), rel=1e-3, abs=1e-9)
    assert max(export.error((0.1, 10), discrete=True)[1:]) < 1
    exact = fc.step_response(controller, [1, 3]).outputs
    assert sosfilt(export.sections, np.ones(3001))[[1000, 3000]] == pytest.approx(exact, rel=5e-3)
    assert "dB" in repr(export)


def test_export_keeps_a_delay():
    assert max(fc.oustaloup(feedback(delay(0.5) / s**0.7), (1e-3, 1e3)).error((0.1, 5))[1:]) < 1


def test_frequency_response_serves_python_control():
    loop = delay(0.5) / s
    assert control.margin(fc.frequency_response(loop))[:2] == pytest.approx((np.pi, 90 - np.degrees(0.5)), rel=1e-5)


def test_plots_show_the_exact_unwrapped_response():
    import matplotlib.pyplot as plt

    system = delay(1) / s**2.5
    gain, phase = fc.bode_plot(system, (10, 100)).axes
    omega, degrees = phase.lines[-1].get_data()
    assert degrees == pytest.approx(-225 - np.degrees(omega))
    assert gain.lines[-1].get_ydata() == pytest.approx(-50 * np.log10(omega))
    assert fc.nichols_plot(system, (10, 100)).axes[0].lines[0].get_xdata() == pytest.approx(degrees)
    figure, axis = plt.subplots()
    assert fc.nyquist_plot({"a": system, "b": PLANT}, ax=axis) is figure
    assert [text.get_text() for text in axis.get_legend().texts] == ["a", "b"]
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fc.tuning_rule("amgio", PLANT), "Did you mean 'amigo'"),
        (lambda: fc.tuning_rule("simc", PLANT, kind="pid"), "Choose from: pi"),
        (lambda: fc.tuning_rule("amigo", 1 / (s + 1)), "no delay"),
        (lambda: fc.tuning_rule("amigo", 1 / s), "does not settle"),
        (lambda: fc.tuning_rule("ziegler-nichols-ultimate", 1 / (s + 1)), "oscillate"),
        (lambda: fc.flat_phase(1 / s, 1, 60), "flatten"),
        (lambda: fc.fit_first_order(range(9), [1] * 9), "never moves"),
        (lambda: fc.oustaloup(s**1.5, (0.1, 10), period=0.01), "filter the derivative"),
        (lambda: fc.oustaloup(s**0.5, (10, 1)), "low < high"),
        (lambda: fc.bode_plot(PLANT, (1, 1e9)), "end below"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fc.InputError, match=message):
        call()


def test_a_zero_integral_gain_adds_no_pole():
    assert fc.is_stable(fc.feedback((2 + 0 / fc.s**0.7) / (fc.s + 1)))
