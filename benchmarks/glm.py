"""A Poisson GLM of a million rows and 20 columns, from arrays, beside glum and statsmodels."""

from collections.abc import Callable

import numpy as np

import capjax as cj
from benchmarks.harness import Row, has_module, interleaved, require_agreement, timed

Fit = Callable[[], np.ndarray]
_TOLERANCE = 1e-6


def _problem(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 19))])
    slopes = rng.uniform(0.05, 0.15, 19) * rng.choice([-1, 1], 19)
    return rng.poisson(np.exp(design @ np.append(0.5, slopes))).astype(float), design


def _glum(y: np.ndarray, design: np.ndarray) -> dict[str, Fit]:
    from glum import GeneralizedLinearRegressor

    columns = design[:, 1:].copy()

    def fit(**options: float) -> np.ndarray:
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, **options).fit(columns, y)
        return np.append(model.intercept_, model.coef_)

    return {"default": fit, "gradient_tol=1e-7": lambda: fit(gradient_tol=1e-7)}


def _statsmodels(y: np.ndarray, design: np.ndarray) -> dict[str, Fit]:
    import statsmodels.api as sm

    return {
        "GLM, default": lambda: sm.GLM(y, design, family=sm.families.Poisson()).fit().params,
        "Poisson, Newton": lambda: sm.Poisson(y, design).fit(disp=0).params,
    }


def _distance(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(ours / theirs - 1).max())


def run(quick: bool) -> list[Row]:
    """One row for each setting of each peer. At least one setting must reach the maximum."""
    y, design = _problem(20_000 if quick else 1_000_000)
    name = f"Poisson GLM, {len(y):,} rows, 20 columns"
    ours = cj.glm(y, design).params.to_numpy()  # This call compiles.
    contenders = {"capjax": timed(lambda: cj.glm(y, design).params)}
    peers, absent = {}, []
    for module, settings, target in (("glum", _glum, "2x"), ("statsmodels", _statsmodels, "20x")):
        if not has_module(module):
            absent.append((module, target))
            continue
        fits = {f"{module} ({label})": fit for label, fit in settings(y, design).items()}
        gaps = {label: _distance(ours, fit()) for label, fit in fits.items()}
        require_agreement(f"{name}, {module}", 1 + min(gaps.values()), 1.0, _TOLERANCE)
        contenders |= {label: timed(fit) for label, fit in fits.items()}
        peers |= {label: (target, f"coefficients within {gap:.0e}") for label, gap in gaps.items()}
    times = interleaved(contenders, 1 if quick else 3)
    return [
        Row(name, times["capjax"], label, times[label], target=target, note=note)
        for label, (target, note) in peers.items()
    ] + [Row(name, times["capjax"], m, target=t, note="not installed") for m, t in absent]
