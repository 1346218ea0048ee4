"""The regression of facility effects on facility traits, for any Demand that has effects."""

from caremarket_adapters.second_stage.options import SecondStage

__all__ = ["SecondStage"]
