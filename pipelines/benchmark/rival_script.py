"""Time svy-sae on a workload. It runs in svy-sae's environment, which has no sae-dist."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import polars
from svy_sae.core.enumerations import Indicator
from svy_sae.models import UnitLevel

_INDICATORS = {
    "mean": Indicator.MEAN,
    "fgt0": Indicator.POVERTY_HEADCOUNT,
    "fgt1": Indicator.POVERTY_GAP,
    "fgt2": Indicator.POVERTY_SEVERITY,
    "gini": Indicator.GINI,
    "qsr": Indicator.QSR,
}


def main(task: dict[str, Any]) -> None:
    survey, census = polars.read_csv(task["survey"]), polars.read_parquet(task["census"])
    seconds = {}
    # Each shape is compiled on first use, so only the second round's times are kept.
    for replicates in (task["replicates"], 0) * 2:
        start = time.process_time()
        result = UnitLevel(survey).ebp(
            y="income",
            x=task["covariates"],
            area="area",
            pop_data=census,
            transformation="log",
            indicators=[_INDICATORS[name] for name in task["indicators"]],
            threshold=float(task["line"]),
            n_mc=task["draws"],
            n_reps=replicates,
            rstate=0,
        )
        seconds[replicates] = time.process_time() - start
    names = {indicator.value: name for name, indicator in _INDICATORS.items()}
    record = {
        "estimate_seconds": seconds[0],
        "replicate_seconds": (seconds[task["replicates"]] - seconds[0]) / task["replicates"],
        "estimates": [[str(p.area), names[p.indicator], float(p.pred)] for p in result.prediction],
    }
    Path(task["out"]).write_text(json.dumps(record))


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
