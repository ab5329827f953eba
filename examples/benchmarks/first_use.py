"""The seconds that the first tree, and then the first ensemble, spend compiling."""

import os
import tempfile
import time

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["NUMBA_CACHE_DIR"] = empty_cache
        from timing import TREE, panel, print_header, print_row

        import mixedtrees as mt

        data, formula = panel(3_000), f"{TREE} + (1 | g)"
        print_header("Model", "First fit: s", "Second fit: s")
        for function, options in (mt.retco, {}), (mt.boost, {"n_trees": 5}):
            times = []
            for _ in range(2):
                start = time.perf_counter()
                function(formula, data, **options).fit().summary()
                times.append(time.perf_counter() - start)
            print_row(function.__name__, *times)
