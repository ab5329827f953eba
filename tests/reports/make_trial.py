"""Write trial.csv: a simulated, unbalanced trial that R and the tests both read."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

if __name__ == "__main__":
    rng, n, n_sites = np.random.default_rng(0), 220, 18
    site = rng.choice(n_sites, n, p=rng.dirichlet(np.full(n_sites, 3.0)))
    arm = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    sex, smoker = rng.random(n) < 0.3 + 0.15 * arm, rng.random(n) < 0.25
    age, years, dose = rng.uniform(20, 70, n), rng.uniform(0.5, 4, n), rng.choice([1, 2, 5], n)
    score, region = rng.normal(size=n), site % 4
    level, slope = rng.normal(size=n_sites)[site], rng.normal(size=n_sites)[site]
    eta = 0.4 * arm - 0.5 * sex + 0.3 * arm * sex + 0.02 * (age - 45) + 0.2 * region + 0.7 * level
    y = 10 + eta + 0.4 * slope * years + 0.1 * dose + rng.normal(size=n)
    columns = {
        "site": site,
        "region": np.array(list("ENSW"))[region],
        "arm": np.array(list("ABC"))[arm],
        "sex": np.where(sex, "m", "f"),
        "smoker": smoker.astype(int),
        "dose": dose,
        "age": age,
        "years": years,
        "score": score,
        "w": rng.uniform(0.5, 2, n),
        "y": y,
        "z": y + (score.round(3) > 0) * (3 + 2 * arm),
        "ill": (rng.random(n) < expit(eta - 0.5)).astype(int),
        "visits": rng.poisson(years * np.exp(0.5 * eta)),
    }
    pd.DataFrame(columns).round(3).to_csv(Path(__file__).with_name("trial.csv"), index=False)
