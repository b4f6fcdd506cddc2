"""The scenario files of published models, whose tables are in a file that the user names."""

import json
from pathlib import Path

from jaxepi.io.scenario import Scenario, from_toml


def with_covariates(scenario: Path, covariates: str) -> Scenario:
    return from_toml(
        scenario.read_text("utf-8").replace('"covariates.csv"', json.dumps(covariates))
    )
