"""The default forest beside scikit-learn's at equal settings, on one core and on two."""

from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_limits
from timing import TREE, VARIABLES, panel, print_header, print_row, seconds

import mixedtrees as mt


def main(n_rows=100_000, n_trees=50):
    data, formula = panel(n_rows), f"{TREE} + (1 | g)"
    mt.forest(formula, data.head(2_000), n_trees=2, n_jobs=2).fit()
    peer = RandomForestRegressor(n_trees, max_features=0.7, max_samples=0.5, random_state=0)
    theirs = seconds(lambda: peer.fit(data[VARIABLES], data["y"]))[0]
    print_header(f"{n_trees} trees", "n_jobs=1: s", "Over scikit-learn", "n_jobs=2: s", "Speed-up")
    print_row("scikit-learn", theirs, 1, "", "")
    for stop in (True, False):
        options = {"n_trees": n_trees, "stopping_rule": stop, "random_state": 0}
        one, two = (
            seconds(lambda o=options, jobs=jobs: mt.forest(formula, data, n_jobs=jobs, **o).fit())[
                0
            ]
            for jobs in (1, 2)
        )
        print_row(f"stopping_rule={stop}", one, one / theirs, two, one / two)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
