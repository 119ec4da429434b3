"""What the user should be told about an estimate: undefined values, degenerate fits, its range."""

from collections.abc import Callable

import numpy as np

from msmjax._base.choices import Scale
from msmjax._base.errors import FitWarning, MsmWarning, RangeWarning, UndefinedWarning, warn
from msmjax._estimators.presmoothing import FitStatus
from msmjax._inference.groups import Labels, describe
from msmjax._inference.inference import Inference
from msmjax._inference.options import Options

_FALLBACKS = {
    FitStatus.EMPTY: "an empty subsample (nothing to fit)",
    FitStatus.CONSTANT_RESPONSE: "only events or only censorings (the raw flags were used)",
    FitStatus.CONSTANT_REGRESSOR: "a constant regressor (it was left out)",
    FitStatus.SEPARATION: "separation (the limit of the fit was used)",
    FitStatus.NOT_CONVERGED: "no convergence (the raw flags were used)",
}
# A few degenerate replicates are normal in small samples; they are listed, but do not warn.
_ALARMING_SHARE = 0.05


def describe_status(status: int) -> str:
    return " and ".join(text for flag, text in _FALLBACKS.items() if status & flag)


def counts(result: Inference) -> dict[str, int]:
    return {
        "replicates": len(result.status) - 1,
        "undefined_replicates": result.undefined_replicates,
        "fallback_replicates": int(np.count_nonzero(result.status[1:])),
        "fit_status": int(result.status[0]),
    }


def describe_window(labels: Labels, smoothing: dict[str, float]) -> str:
    return (
        f"{describe(labels)}: bandwidth {smoothing['bandwidth']:.4g}, "
        f"effective sample size {smoothing['effective_n']:.1f}"
    )


def report(
    result: Inference,
    labels: Labels,
    why_undefined: Callable[[list[int]], str | None],
    scale: Scale,
    options: Options,
) -> list[str]:
    """Give the warnings that one job calls for, and return them as notes for its summary."""
    notes = []

    def note(text: str, category: type[MsmWarning] | None) -> None:
        notes.append(f"For {describe(labels)}, {text}" if labels else text[0].upper() + text[1:])
        if category is not None:
            warn(notes[-1], category)

    estimate, status, n_boot = result.columns["estimate"], result.status, len(result.status) - 1
    missing = np.isnan(estimate)
    absent = missing.all(axis=1)
    negative_weights = (
        " Negative local-linear weights can cause this: use a larger bandwidth, or "
        "local_linear=False."
        if options.local_linear
        else ""
    )
    if absent.any() and (why := why_undefined(np.flatnonzero(absent).tolist())):
        note(f"{why}, so the table leaves out those rows.{negative_weights}", UndefinedWarning)
    if gaps := int(missing[~absent].sum()):
        note(
            f"{gaps:,} values are undefined (NaN): no data informs them.{negative_weights}",
            UndefinedWarning,
        )
    if result.undefined_replicates:
        note(
            f"{result.undefined_replicates:,} of {n_boot:,} replicates are undefined for some "
            "values, which usually means that they drew nobody in a state. The errors and limits "
            f"of those values come from the other replicates.{negative_weights}",
            UndefinedWarning,
        )
    if status[0]:
        note(f"a presmoothing fit met {describe_status(status[0])}.", FitWarning)
    if fallbacks := int(np.count_nonzero(status[1:])):
        met = int(np.bitwise_or.reduce(status[1:]))
        alarming = fallbacks > _ALARMING_SHARE * n_boot or met & FitStatus.NOT_CONVERGED
        note(
            f"a presmoothing fit in {fallbacks:,} of {n_boot:,} replicates met "
            f"{describe_status(met)}.",
            FitWarning if alarming and not status[0] else None,
        )
    if scale == "probability" and (outside := int(((estimate < 0) | (estimate > 1)).sum())):
        note(
            f"{outside:,} estimates lie outside [0, 1] (from {np.nanmin(estimate):.3g} to "
            f"{np.nanmax(estimate):.3g}). They are the formula's raw values.{negative_weights}",
            RangeWarning,
        )
    return notes
