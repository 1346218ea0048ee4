"""The second-stage regression of facility fixed effects on facility characteristics, for any Demand that has them."""

from caremarket_adapters.second_stage.options import SecondStage

__all__ = ["SecondStage"]
