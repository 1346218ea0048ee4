"""The conditional, the mixed and the nested logit."""
