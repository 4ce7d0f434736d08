"""Lets results and baselines that the first release pickled be loaded: a pickle names the module of each class."""

import sys

from .monitoring import baseline, baseline_queries, check, model, scores
from .queries import describe, listing, results, similar, timeline

_FORMER_NAMES = {
    "baseline": baseline,
    "baselines": baseline_queries,
    "check": check,
    "control": model,
    "describe": describe,
    "listing": listing,
    "results": results,
    "scores": scores,
    "similar": similar,
    "timeline": timeline,
}
sys.modules.update({f"{__name__}.{name}": module for name, module in _FORMER_NAMES.items()})
