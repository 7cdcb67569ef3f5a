"""A compiled fit from the frame onward, formula handling included, beside statsmodels."""

import warnings
from typing import Any

from benchmarks.harness import Row, has_module, interleaved, require_agreement, timed
from benchmarks.workloads import WORKLOADS, Workload, table

PEERS = {
    "farm-poisson": ("TruncatedLFPoisson", "8x"),
    "farm-negbin": ("TruncatedLFNegativeBinomialP", "25x"),
}


def _statsmodels(workload: Workload, model: str) -> Any:
    from statsmodels.discrete import truncated_model

    with warnings.catch_warnings(action="ignore"):
        unfitted = getattr(truncated_model, model).from_formula(
            workload.formula, table(workload.data)
        )
        return unfitted.fit(method="bfgs", maxiter=500, disp=False)


def _row(name: str, rounds: int) -> Row:
    workload, (model, target) = WORKLOADS[name], PEERS[name]
    llf, note = workload.fit().llf, "statsmodels is not installed"
    contenders = {"ours": timed(lambda: workload.fit().popsize)}
    if has_module("statsmodels"):
        require_agreement(f"llf of {name}", llf, _statsmodels(workload, model).llf, 1e-7)
        contenders["theirs"] = timed(lambda: _statsmodels(workload, model))
        note = "BFGS; log-likelihoods agree"
    times = interleaved(contenders, rounds)
    return Row(
        f"Refit, {name}", times["ours"], "statsmodels", times.get("theirs"), "s", target, note
    )


def run(quick: bool) -> list[Row]:
    """One row for each family that statsmodels has."""
    return [_row(name, 3 if quick else 15) for name in PEERS]
