"""The features that a model may support. Each model lists its own in `supports`."""

from enum import StrEnum

FEW_AMOUNTS = 500  # the most numeric columns, for a model with a full covariance of them


class Feature(StrEnum):
    """Something that a job may need of its model."""

    LEVELS = "levels"
    AMOUNTS = "amounts"
    MARGINS = "margins"
    RULES = "rules"
    CONDITIONS = "conditions"
    BALANCES = "balances"
    INTERVALS = "intervals"
    DERIVED = "derived"
    EDITING = "editing"
    ANALYSIS = "analysis"
    OUTCOME = "outcome"
    CLUSTERS = "clusters"
    GROUPS = "groups"
    WIDE = "wide"
    BLANK_ROWS = "blank rows"
    NEW_ROWS = "new rows"
    STORAGE = "storage"
    LIKELIHOOD = "likelihood"
    DISTRIBUTION = "distribution"


# What a model with each feature can do. Refusals and the manual's table use these words.
ABILITIES = {
    Feature.LEVELS: "model nominal and ordinal columns",
    Feature.AMOUNTS: "model amounts",
    Feature.MARGINS: "fit each column's own order and shape",
    Feature.RULES: "enforce rules",
    Feature.CONDITIONS: "enforce skips, and rules that are not linear",
    Feature.BALANCES: "enforce balances",
    Feature.INTERVALS: "draw gaps within intervals",
    Feature.DERIVED: "draw gaps within what a recorded derived value allows",
    Feature.EDITING: "find the wrong cells within its chain",
    Feature.ANALYSIS: "model the covariates of an analysis",
    Feature.OUTCOME: "model the columns that follow an analysis's outcome",
    Feature.CLUSTERS: "give random effects to a design's clusters",
    Feature.GROUPS: "model the groups and the time that impute is given",
    Feature.WIDE: f"model over {FEW_AMOUNTS} numeric columns",
    Feature.BLANK_ROWS: "take rows that are all gaps, with which strata are padded to one shape",
    Feature.NEW_ROWS: "draw new rows, replicates and synthetic tables",
    Feature.STORAGE: "be kept in a saved run or a checkpoint",
    Feature.LIKELIHOOD: "give each row's likelihood",
    Feature.DISTRIBUTION: "give a column's distribution given others",
}

# What all of the package's own models have.
COMMON = frozenset({Feature.RULES, Feature.NEW_ROWS, Feature.STORAGE})
