import itertools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from small import seeds, slab

import fmoplan
from fmoplan import Case


def columns(matrix, wanted, **options):
    """Minimise |matrix x - wanted|^2 / 2."""
    names = [f"voxel {k}" for k in range(len(wanted))]
    case = Case.from_matrix(np.array(matrix), {name: [k] for k, name in enumerate(names)})
    terms = [{"objectives": [{"type": "deviation", "dose": float(dose), "weight": 0.5}]} for dose in wanted]
    return fmoplan.solve(
        {"structures": dict(zip(names, terms, strict=True)), "algorithm": {"name": "columns", **options}}, case
    )


def random_problem(seed):
    rng = np.random.default_rng(seed)
    return (rng.random((20, 9)) ** 3).astype(np.float32).astype(float), 10 * rng.random(20) ** 3


def test_the_stairway():
    run = columns(np.eye(8), range(1, 9))
    assert (run.iterations, run.status) == (4, "converged")
    assert_allclose(run.details["weights"], [1, 4, 2, 1], atol=1e-9)


def test_the_example_that_takes_one_step_more_than_it_has_variables():
    hessian, linear = np.array([[0.8, 6.6, 5.2], [6.6, 60, 54.7], [5.2, 54.7, 60]]), np.array([-14, -122, -118])
    root = np.linalg.cholesky(hessian).T
    # Any rotation of the root has the same Hessian; this one has no negative entry, and neither has its right side.
    matrix, wanted = nonnegative_form(root, np.linalg.solve(root.T, -linear))
    run = columns(matrix, wanted)
    assert run.iterations == 4
    assert_allclose(run.fluence, [10.802, 0, 1.031], atol=2e-3)


def nonnegative_form(root, right_side):
    from scipy.spatial.transform import Rotation

    both = np.column_stack([root, right_side])
    return next(
        (m[:, :3], m[:, 3]) for turn in Rotation.random(5000, rng=0).as_matrix() if (m := turn @ both).min() > 0
    )


def test_the_five_variable_example():
    run = columns(np.eye(5), [1, 1.2, 2.7, 3.5, 4.9])
    assert run.iterations == 6
    assert_allclose(run.fluence, [1, 1.2, 2.7, 3.5, 4.9], atol=1e-9)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_two_norm_gives_the_iterates_of_conjugate_gradients(steps):
    matrix, wanted = random_problem(0)
    expected, _ = scipy.sparse.linalg.cg(matrix.T @ matrix, matrix.T @ wanted, rtol=0, maxiter=steps)
    run = columns(matrix, wanted, pricing="two-norm", max_iterations=steps)
    assert_allclose(run.fluence, expected, rtol=1e-7)
    assert run.details["physical"] is False


@pytest.mark.parametrize("seed", seeds(6, quick=3))
def test_each_strategy_ends_at_its_optimum(seed):
    matrix, wanted = random_problem(seed)
    free, bounded = np.linalg.lstsq(matrix, wanted)[0], scipy.optimize.nnls(matrix, wanted)[0]
    for options, expected, most_steps in (
        ({"pricing": "two-norm"}, free, 9),
        ({"pricing": "inf-norm"}, free, 9),
        ({"pricing": "unit"}, bounded, 9),
        ({"pricing": "greedy", "master": "nonnegative-fluence"}, bounded, 9),
        ({"pricing": "greedy"}, bounded, 60),
    ):
        run = columns(matrix, wanted, **options)
        assert_allclose(run.fluence, expected, atol=1e-6, err_msg=str(options))
        assert run.iterations <= most_steps
        assert run.status == "converged"


def test_rows_handles_one_sided_terms_and_nears_the_optimum():
    case, body = slab(), {"objectives": [{"type": "overdose", "dose": 20}]}
    plan = {"structures": {"Target": {"prescription": 50}, "Body": body}}
    run = fmoplan.solve(plan | {"algorithm": {"name": "columns", "pricing": "rows", "max_iterations": 120}}, case)
    assert (np.diff([step.objective for step in run.history]) <= 0).all()
    assert run.objective == pytest.approx(fmoplan.solve(plan, case).objective, rel=0.01)
    assert len(run.apertures.weight) <= 120


def test_a_master_must_suit_the_pricing():
    with pytest.raises(fmoplan.InputError, match=r"algorithm\.master"):
        columns(np.eye(2), [1, 2], pricing="greedy", master="free")


def test_steepest_edge_takes_the_binary_column_of_steepest_slope_for_its_length():
    wanted = np.array([9, 1, 7, 0.5, 8, 2.0])
    best = max(itertools.product((0, 1), repeat=6), key=lambda q: wanted @ q / np.sqrt(max(sum(q), 1)))
    first = columns(np.eye(6), wanted, pricing="steepest-edge", max_iterations=1)
    assert (first.fluence > 0).tolist() == [bool(entry) for entry in best] != [True] * 6
    assert_allclose(columns(np.eye(6), wanted, pricing="steepest-edge").fluence, wanted, atol=1e-9)


def test_a_singular_master_problem_is_solved():
    target, organ = {"type": "underdose", "dose": 50, "weight": 100}, {"type": "mean"}
    plan = {"structures": {"Target": {"objectives": [target]}, "Body": {"objectives": [organ]}}}
    case = slab(beams=3, height=2, side=14)
    other = fmoplan.solve(plan | {"algorithm": "two-metric"}, case)
    for pricing in ("unit", "rows"):
        algorithm = {"name": "columns", "pricing": pricing, "master": "nonnegative-fluence"}
        run = fmoplan.solve(plan | {"algorithm": algorithm}, case)
        assert run.status == other.status == "converged"
        assert run.objective == pytest.approx(other.objective, rel=1e-3)
