"""`caremarket.regression_table`: models' estimates side by side, as a paper prints them."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from caremarket.errors import InputError
from caremarket.estimation.fit import Fit, Fits, named_fits
from caremarket.estimation.inference import labelled
from caremarket.quantity import fit_quantity
from caremarket.report.export import latex_text
from caremarket.report.words import number


@dataclass(frozen=True)
class RegressionTable:
    """What `regression_table` returns. Printing it gives plain text, and a notebook shows it as a table."""

    estimates: pd.DataFrame
    """As text: a column for each model, and for each term a row of estimates and one of standard errors."""
    statistics: pd.DataFrame
    """As text: the observations, the fit statistics, and whether each model converged."""

    def _whole(self) -> pd.DataFrame:
        return pd.concat([self.estimates, self.statistics])

    def to_latex(self) -> str:
        """A `tabular`, which needs the package booktabs."""

        def lines(table: pd.DataFrame) -> list[str]:
            return [" & ".join(map(latex_text, row)) + r" \\" for row in table.itertuples(name=None)]

        heading = " & ".join(map(latex_text, ["", *self.estimates.columns])) + r" \\"
        start = [rf"\begin{{tabular}}{{l{'c' * self.estimates.shape[1]}}}", r"\toprule", heading, r"\midrule"]
        end = [r"\midrule", *lines(self.statistics), r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join([*start, *lines(self.estimates), *end])

    def to_markdown(self) -> str:
        """A pipe table."""
        table = self._whole()
        rows = [["", *table.columns], [":--", *["--:"] * table.shape[1]], *table.itertuples(name=None)]
        return "".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |\n" for row in rows)

    def to_html(self) -> str:
        """A `table` element."""
        return self._whole().to_html(border=0)

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return self._whole().to_string()


def _statistics(fit: Fit) -> dict[str, str]:
    """The number of observations, and the diagnostics that the estimator declares headlines."""
    shown = {"Observations": number(fit.nobs, digits=1)}
    for name, value in fit.diagnostics.items():
        quantity = fit_quantity(name, fit.profile)
        if quantity.headline:
            shown[quantity.label] = number(value, digits=4)
    return shown


def regression_table(fits: Fits, *, digits: int = 3) -> RegressionTable:
    """Set models' estimates side by side, with standard errors in brackets and fit statistics below.

    Coefficients of different estimators are on different scales; `compare` puts them in common units.

    Parameters
    ----------
    fits
        A Fit, a list of them, or a mapping from the columns' names.
    digits
        Significant digits of the estimates. Standard errors have one fewer.

    Returns
    -------
    RegressionTable
        With `to_latex`, `to_html` and `to_markdown`.

    Examples
    --------
    >>> import caremarket as cm
    >>> from caremarket.testing import simulate_market
    >>> market = simulate_market().market()
    >>> fits = {"(1)": cm.fit("logit", market, utility="distance + quality")}
    >>> print(cm.regression_table(fits).to_markdown().splitlines()[0])
    |  | (1) |
    """
    named = named_fits(fits)
    if not named:
        raise InputError("regression_table needs at least one Fit.")
    rows = pd.concat([fit.tidy().assign(model=name) for name, fit in named.items()])
    keys = ["segment", "block", "term"]
    terms = rows[keys].drop_duplicates()
    labels, lines = [], []
    for label, term in labelled(terms).iterrows():
        own = rows[(rows[keys] == term).all(axis=1)].set_index("model")
        labels += [label, ""]
        lines.append(own["estimate"].map(lambda value: number(value, digits=digits)))
        lines.append(own["std_error"].dropna().map(lambda error: f"({number(error, digits=max(digits - 1, 1))})"))
    estimates = pd.DataFrame([dict(line) for line in lines], index=labels, columns=list(named)).fillna("")
    statistics = pd.DataFrame([_statistics(fit) for fit in named.values()], index=list(named))
    statistics["Converged"] = ["yes" if fit.converged else "NO" for fit in named.values()]
    return RegressionTable(estimates, statistics.T.fillna(""))
