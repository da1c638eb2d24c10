"""The models of the benchmarks by group, and their choice on the command line.

hard    degenerate, ill-conditioned or full of events
smooth  with exponential, power or log-determinant cones
wide    touching every entry of a matrix; vast: the same at orders 500 and 1,000
brisk   solved by a loop in milliseconds
sparse  with a structure that a dense Newton matrix wastes; large: the same, far larger
sdplib, grids, large_grids, cliffs    from the public libraries, which need --data
"""

import argparse
from functools import partial

import field
from libraries import power_flow, sdplib

# A size after a name is the first argument of that function of field.py.
GENERATED = {
    "hard": "structure_gain:10 robust_pca:15 matrix_completion:30 sparse_pca:30 moving_clusters:30 "
    "bisection:80 worst_case_descent:10 polynomial_minimum:3 ppt_discrimination:3 "
    "moving_sensors:30 lasso:200",
    "smooth": "graphical_lasso:25 enclosing_ellipsoid:60 covariance_capacity:12 logistic_path:200 "
    "fair_rates:60",
    "wide": "nearest_correlation:200 graphical_lasso:80 matrix_completion:100 sparse_pca:80 "
    "robust_pca:50 moving_clusters:60 weighted_theta:120",
    "vast": "nearest_correlation:1000 graphical_lasso:500 matrix_completion:500",
    "brisk": "support_vectors:200 predictive_control:20 tail_risk:2000 denoising:16",
    "sparse": "covariance_steering:150 spin_glass:32 angular_synchronisation:500 trend_filter:3000",
    "large": "covariance_steering:2000 angular_synchronisation:100000",
}
PUBLIC = {
    "sdplib": "control2 gpp100 qap5 truss5 arch0 theta1",
    "grids": "grid:30_ieee grid:118_ieee",
    "large_grids": "grid:300_ieee grid:1354_pegase",
    "cliffs": "mcp500-1 thetaG11 control4 truss2 grid:240_pserc",
}


def builder(name, data):
    kind, _, size = name.partition(":")
    if hasattr(field, kind):
        return partial(getattr(field, kind), *map(int, size.split()))
    if data is None:
        raise SystemExit(f"{name} is no model of field.py. For a public one, give --data FOLDER.")
    return partial(power_flow, data, size) if kind == "grid" else partial(sdplib, data, name)


def chosen_models(description, *files):
    """Return the builders that the command line asks for by name, and all its arguments.

    Each of the `files` is the name and the help of a further option.
    """
    parser = argparse.ArgumentParser(
        description=description, epilog=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="+", help="groups, or models such as lasso:200")
    parser.add_argument("--data", help="the folder that holds sdplib/ and pglib/")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=150, help="seconds for one model")
    for name, text in files:
        parser.add_argument(name, metavar="FILE", help=text)
    given, groups = parser.parse_args(), GENERATED | PUBLIC
    names = [name for word in given.names for name in groups.get(word, word).split()]
    return {name: partial(builder(name, given.data), seed=given.seed) for name in names}, given
