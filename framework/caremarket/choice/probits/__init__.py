"""The multinomial probit with independent shocks."""
