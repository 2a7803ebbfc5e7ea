"""The benchmark problem, and other solvers for it: `turkey` under the Caputo derivative of order 0.9, to t = 150."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import roots_jacobi, roots_legendre

import fraccontrol as fc

ORDER, HORIZON = 0.9, 150.0
TIMES = np.arange(25.0, 151.0, 25.0)
START = np.array([0.5, 0.3, 0.2, 0.1])


def problem(**simulation):
    return fc.Scenario(plant=fc.Plant("turkey", order=ORDER), simulation={"times": TIMES, **simulation})


def slopes(t, x):
    """The same model, as a user of the peers would type it."""
    S, P1, P2, R = x
    new = 0.003 * S * (P1 + 0.05 * P2)
    return np.array(
        [
            30 - new - 0.1 * S,
            0.4 * new - 0.14 * P1,
            0.6 * new + 0.01 * P1 - 1.25 * P2,
            0.04 * P1 + 0.6 * P2 + 0.05 * (S - R),
        ]
    )


def jacobian(t, x):
    S, P1, P2, _ = x
    new = 0.003 * np.array([P1 + 0.05 * P2, S, 0.05 * S, 0])
    linear = np.array([[-0.1, 0, 0, 0], [0, -0.14, 0, 0], [0, 0.01, -1.25, 0], [0.05, 0.04, 0.6, -0.05]])
    return linear + np.outer([-1, 0.4, 0.6, 0], new)


def states(result):
    return np.array(list(result.states.values()))


def error_measure():
    """A function from states by (state, time) to their error, relative to each state's largest size in the run."""
    exact = problem(rtol=1e-11).run()
    sizes = np.array([[exact.metrics["peak"][name]] for name in exact.states])
    return lambda found: float(np.max(np.abs(found - states(exact)) / sizes))


def pycaputo(steps, method="ExplicitTrapezoidal", grading=2):
    """pycaputo on a graded mesh, interpolated to the reported times."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve
    from scipy.interpolate import CubicSpline

    control = make_graded_controller(0.0, HORIZON, nsteps=steps, r=grading)
    extra = {"PECE": {"corrector_iterations": 1}, "Trapezoidal": {"source_jac": jacobian}}.get(method, {})
    solver = getattr(caputo, method)(
        ds=(CaputoDerivative(ORDER),) * 4, control=control, source=slopes, y0=(START,), **extra
    )
    events = [event for event in evolve(solver, dtinit=control.dtinit) if isinstance(event, StepCompleted)]
    return CubicSpline([event.t for event in events], [event.y for event in events])(TIMES).T


def exponentials_under_lsoda(rtol, nodes=5, panels=6, fastest=1e5):
    """The memory as a sum of exponentials, which makes an ordinary stiff system for SciPy's LSODA."""
    slowest = 1 / HORIZON
    points, widths = roots_jacobi(nodes, 0, -ORDER)
    rates, weights = [slowest * (points + 1) / 2], [widths * (slowest / 2) ** (1 - ORDER)]
    points, widths = roots_legendre(nodes)
    edges = np.linspace(np.log(slowest), np.log(fastest), panels + 1)
    for middle in (edges[1:] + edges[:-1]) / 2:
        half = (edges[1] - edges[0]) / 2
        rates.append(np.exp(middle + half * points))
        weights.append(half * widths * rates[-1] ** (1 - ORDER))
    rates, weights = np.concatenate(rates), np.concatenate(weights) * np.sin(np.pi * ORDER) / np.pi

    def rate(t, z):
        z = z.reshape(4, -1)
        return (slopes(t, START + z @ weights)[:, None] - rates * z).ravel()

    def rate_jacobian(t, z):
        coupling = np.kron(jacobian(t, START + z.reshape(4, -1) @ weights), np.tile(weights, (len(rates), 1)))
        return coupling - np.diag(np.tile(rates, 4))

    solution = solve_ivp(
        rate, (0, HORIZON), np.zeros(4 * len(rates)), "LSODA", TIMES, jac=rate_jacobian, rtol=rtol, atol=rtol
    )
    return START[:, None] + np.einsum("smt,m->st", solution.y.reshape(4, len(rates), -1), weights)
