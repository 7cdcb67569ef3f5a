"""The bootstrap of a ratio regression, which fails for reasons of its own."""

from capjax.popsize.bootstrap.result import SizeReplicates


class RatioBootstrap(SizeReplicates):
    """Bootstrap replicates of a ratio regression's population size."""

    def _remedy(self) -> str:
        return "Their fitted ratios vanish on the way to k = 0. Use fewer terms in `ratio_formula`."

    def _why_failed(self) -> str:
        return (
            "Their tables have too few pairs of neighbouring counts for the coefficients. Use "
            "fewer terms in `ratio_formula`, or cj.estimate_popsize."
        )
