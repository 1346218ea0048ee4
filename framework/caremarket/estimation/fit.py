"""The Fit: labelled estimates, honest diagnostics, and the components that answer questions."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from caremarket.components.demand import Demand
from caremarket.components.quality import Quality
from caremarket.components.response import Response
from caremarket.data.patient import Patient
from caremarket.data.rows import as_row
from caremarket.errors import CannotAnswer, EstimationError, InputError, listing, suggest
from caremarket.estimation import inference
from caremarket.estimation.estimator import Estimator, Profile
from caremarket.estimation.predicting import predict
from caremarket.estimation.tables import ESTIMATES, FACILITIES, stack
from caremarket.market.accessors import has_segments
from caremarket.market.market import Market
from caremarket.records import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPONENTS = {"Demand": Demand, "Quality": Quality, "Response": Response}


class Fit(Record):
    """An estimator returns one, and sets the fields down to `segments`. `caremarket.fit` adds the rest.

    Attributes
    ----------
    estimates
        From `estimate_table`.
    covariance
        Of the rows of `estimates`.
    posterior
        Draws by name, each chains × draws × ...; `arviz.from_dict(posterior=fit.posterior)` opens them.
    facilities
        From `facility_table`.
    tables
        Further results. A run writes each to tables/NAME.csv. Counts of patients go in columns named `observed*`.
    warnings
        Reasons to distrust a number. A fit that has not converged says why here.
    notes
        Assumptions and choices that a reader should know.
    segments
        In a market with segments, each one's Fit.
    inputs
        The estimated qualities that the model read as facility variables.
    imputed
        The same model on draws of its inputs.
    """

    converged: bool
    estimates: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=ESTIMATES))
    covariance: np.ndarray | None = None
    posterior: dict[str, np.ndarray] = field(default_factory=dict)
    facilities: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=FACILITIES))
    diagnostics: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    demand: Demand | None = None
    quality: Quality | None = None
    response: Response | None = None
    segments: dict[str, Fit] = field(default_factory=dict)

    name: str = ""
    segment: str = ""
    profile: Profile | None = None
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, Quality] = field(default_factory=dict)
    imputed: tuple[Fit, ...] = ()
    _market: Market | None = None
    _estimator: Estimator | None = None
    _native: Callable[[], Any] | None = None
    _loaded: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, columns, keys in (("estimates", ESTIMATES, 2), ("facilities", FACILITIES, 3)):
            table = getattr(self, name)
            if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table):
                raise EstimationError(
                    f"Malformed Fit: {name} must be a DataFrame with the columns {listing(columns, 9)}."
                )
            if table.duplicated(columns[:keys]).any():
                twice = table[table.duplicated(columns[:keys])].iloc[0][columns[:keys]]
                raise EstimationError(f"Malformed Fit: {name} has two rows for {listing(twice)}.")
            object.__setattr__(self, name, table.reset_index(drop=True))
        if not isinstance(self.converged, bool | np.bool_):
            raise EstimationError("Malformed Fit: converged must be True or False.")
        if self.converged and not np.isfinite(self.estimates["estimate"].to_numpy(float)).all():
            raise EstimationError("Malformed Fit: it claims to have converged, but an estimate is not a finite number.")
        if self.covariance is not None and np.shape(self.covariance) != (len(self.estimates),) * 2:
            raise EstimationError("Malformed Fit: covariance must have a row and a column for each estimate.")
        for kind, base in COMPONENTS.items():
            if not isinstance(getattr(self, kind.lower()), base | None):
                raise EstimationError(f"Malformed Fit: {kind.lower()} must be a caremarket.{kind}.")
        if not all(isinstance(table, pd.DataFrame) and name.isidentifier() for name, table in self.tables.items()):
            raise EstimationError("Malformed Fit: tables must map plain names to DataFrames.")
        if isinstance(self.warnings, str) or isinstance(self.notes, str):
            raise EstimationError("Malformed Fit: warnings and notes must be tuples of sentences.")
        try:
            diagnostics = {str(name): float(value) for name, value in self.diagnostics.items()}
        except (TypeError, ValueError):
            raise EstimationError("Malformed Fit: each diagnostic must be one number.") from None
        tidied = {"warnings": tuple(self.warnings), "notes": tuple(self.notes), "converged": bool(self.converged)}
        for name, value in (tidied | {"diagnostics": diagnostics}).items():
            object.__setattr__(self, name, value)

    @property
    def offers(self) -> tuple[str, ...]:
        """Which it has of "Demand", "Quality" and "Response"."""
        parts = self.segments.values() or [self]
        return tuple(kind for kind in COMPONENTS if any(getattr(part, kind.lower()) is not None for part in parts))

    def with_native(self, make: Callable[[], Any]) -> Fit:
        """A copy whose `native` is what `make()` returns when first asked. It may raise CannotAnswer with a reason."""
        return self.replace(_native=make)

    @cached_property
    def native(self) -> Any:
        """The underlying library's own result at this estimate, to carry on with that library's tools.

        It is pyblp's ProblemResults, a linearmodels result or ArviZ's data. It is never saved.

        Raises
        ------
        CannotAnswer
            If there is none. The message says why.
        """
        if self.segments:
            raise CannotAnswer("Each segment has its own native result. Use fit.for_segment(NAME).native.")
        if self._native is not None:
            return self._native()
        if self._estimator is None or self._loaded:
            raise CannotAnswer("A library's own result is never saved, so a loaded fit has none. Fit the model again.")
        raise CannotAnswer(f"'{self.name}' is estimated by caremarket's own code, so no library has a result for it.")

    def for_segment(self, segment: str) -> Fit:
        """The fit of one segment. Without segments, that of "" is the fit itself."""
        if not self.segments and segment == self.segment:
            return self
        if segment not in self.segments:
            raise InputError(
                f"The model '{self.name}' has no segment '{segment}'. "
                f"{suggest(segment, self.segments or [self.segment])}"
            )
        return self.segments[segment]

    def parts(self) -> list[Fit]:
        """This fit and its segments' fits: everything that holds results."""
        return [self, *self.segments.values()]

    def tidy(self, table: str = "estimates") -> pd.DataFrame:
        """A copy of "estimates", "facilities", "diagnostics" or one of `tables`, over all segments."""
        frames = []
        for part in self.parts():
            diagnostics = {"converged": float(part.converged), **part.diagnostics}
            own = {"estimates": part.estimates, "facilities": part.facilities, **part.tables}
            own["diagnostics"] = pd.DataFrame({"name": list(diagnostics), "value": list(diagnostics.values())})
            if table in own:
                frames.append(own[table] if "segment" in own[table] else own[table].assign(segment=part.segment))
        if not frames:
            known = {"estimates", "facilities", "diagnostics", *(name for part in self.parts() for name in part.tables)}
            raise InputError(f"The model has no table '{table}'. {suggest(table, known)}")
        return stack(frames, list(frames[0]))

    def messages(self, kind: str = "warnings") -> list[str]:
        """The "warnings" or the "notes" of the fit and of its segments."""
        return [
            f"segment {part.segment}: {text}" if part is not self else text
            for part in self.parts()
            for text in getattr(part, kind)
        ]

    def _heading(self) -> str:
        estimator = self.profile.estimator if self.profile else "Fit"
        name = f"{self.name} ({estimator})" if self.name not in ("", estimator) else estimator
        return f"{name}: {'converged' if self.converged else 'NOT CONVERGED'}"

    def _shown(self) -> pd.DataFrame:
        return self.tidy() if self.segments else self.estimates

    def summary(self) -> str:
        """The estimates, diagnostics, warnings and notes, as text."""
        lines = [self._heading()]
        if len(self._shown()):
            lines.append(self._shown().to_string(index=False, float_format="{:.4g}".format))
        lines.append(", ".join(f"{name} = {value:,.6g}" for name, value in self.diagnostics.items()))
        lines += [f"Warning: {text}" for text in self.messages()] + [f"Note: {text}" for text in self.messages("notes")]
        return "\n".join(filter(None, lines))

    def __repr__(self) -> str:
        return f"<Fit {self._heading()}; offers {', '.join(self.offers) or 'nothing'}>"

    def _repr_html_(self) -> str:
        warnings = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.messages())
        table = self._shown().to_html(index=False, float_format="{:.4g}".format, border=0)
        return f"<h4>{html.escape(self._heading())}</h4>{table}{warnings}"

    def prepare(self, market: Market) -> Market:
        """The market with the variables that the model took from other models, and any facilities that it adds."""
        if self.inputs:
            market = market.with_facilities(**{name: q.scores(market) for name, q in self.inputs.items()})
        return self.response.prepare(market) if self.response else market

    def draw(self, index: int) -> Fit | None:
        """The components and inputs at one draw of the parameters; None past the last."""
        source = self.imputed[index % len(self.imputed)] if self.imputed else self
        drawn = {
            kind: part.draw(index) for kind in ("demand", "quality", "response") if (part := getattr(source, kind))
        }
        if None in drawn.values():
            return None
        fit = object.__new__(Fit)  # not `replace`, which would check every table again at each draw
        vars(fit).update(vars(source), **drawn)
        return fit

    def _components(self) -> Fit:
        """Only what answers a scenario, to send to a worker: no data, no tables and no other model."""
        kept = ("converged", "demand", "quality", "response", "name", "segment", "profile", "inputs", "imputed")
        return Fit(**{name: getattr(self, name) for name in kept})

    def predict(self, patient: Patient | pd.DataFrame, market: Market | None = None) -> pd.DataFrame:
        """The `probability` of choosing each facility in the choice set, the `risk` there, or both.

        Parameters
        ----------
        patient
            One Patient, or a table with a row for each: `area`, any characteristics that the model reads, and perhaps
            `period` and `segment`.
        market
            By default the fitted one.

        Returns
        -------
        DataFrame
            Indexed by facility; for a table, by the table's own index and the facility. What a patient's probabilities
            leave of 1 is the outside option's.
        """
        market = market or self._market
        if market is None:
            raise InputError("This fit has no market. Pass one, here or to caremarket.load.")
        if isinstance(patient, Patient):
            one = {**as_row(patient), "segment": patient.segment}
            return predict(self, pd.DataFrame([one]), market).droplevel("patient")
        if not isinstance(patient, pd.DataFrame):
            raise InputError(f"predict takes a Patient or a DataFrame of them, and not a {type(patient).__name__}.")
        predicted = predict(self, patient, market)
        return predicted.rename(index=dict(enumerate(patient.index)), level="patient")

    # As in statsmodels

    @property
    def params(self) -> pd.Series:
        """The estimates, by term. A term that is in several blocks is labelled "block: term"."""
        return inference.labelled(self.tidy())["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, or a posterior's standard deviations."""
        return inference.labelled(self.tidy())["std_error"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against zero. For a posterior they are a normal approximation."""
        return inference.p_values(inference.labelled(self.tidy()))

    @property
    def nobs(self) -> float:
        """The patients on whom it was fitted, or a regression's rows; NaN if that is not known."""
        if counted := [self.diagnostics[name] for name in ("patients", "observations") if name in self.diagnostics]:
            return counted[0]
        if self.segments:
            return sum(part.nobs for part in self.segments.values())
        return float(self._market.volumes.sum()) if self._market and not has_segments(self._market) else np.nan

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ends of the 1 − `alpha` intervals, in the columns 0 and 1. At 0.05 they are those of `estimates`."""
        return inference.intervals(inference.labelled(self.tidy()), alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. What the estimator does not give is NaN, as between segments."""
        labels = self.params.index
        matrix = np.full((len(labels),) * 2, np.nan)
        np.fill_diagonal(matrix, self.bse**2)
        start = 0
        for part in self.parts():
            rows = slice(start, start + len(part.estimates))
            if part.covariance is not None:
                matrix[rows, rows] = part.covariance
            start = rows.stop
        return pd.DataFrame(matrix, labels, labels)

    def wald_test(self, hypotheses: str | Sequence[str]) -> inference.WaldTest:
        """Test linear hypotheses together, such as "quality = -10 * distance". A bare term is tested against zero.

        Examples
        --------
        >>> import caremarket as cm
        >>> from caremarket.testing import simulate_market
        >>> fit = cm.fit("logit", simulate_market().market(), utility="distance + quality")
        >>> fit.wald_test(["distance", "quality = 0"]).df
        2
        """
        return inference.wald_test(self.params, self.cov_params(), hypotheses)

    def plot(self) -> Figure:
        """The estimates with their intervals; for a Quality, each facility's."""
        from caremarket.report.notebook import fit_figure

        return fit_figure(self)

    def save(self, path: str | Path) -> None:
        """Write the fit to one file, of JSON and arrays. `caremarket.load` reads it."""
        from caremarket.estimation.storage import save

        save(self, Path(path))


Fits = Fit | Sequence[Fit] | Mapping[str, Fit]


def named_fits(fits: Fits) -> dict[str, Fit]:
    """The fits under their names, numbered where two have the same."""
    if isinstance(fits, Mapping):
        given = list(fits.values())
    else:
        given = list(fits) if isinstance(fits, Iterable) and not isinstance(fits, str) else [fits]
    if others := [fit for fit in given if not isinstance(fit, Fit)]:
        raise InputError(f"{others[0]!r} is not a Fit. Pass what caremarket.fit returned.")
    if isinstance(fits, Mapping):
        return dict(fits)
    named: dict[str, Fit] = {}
    for fit in given:
        base = fit.name or "model"
        named[base if base not in named else f"{base}_{len(named) + 1}"] = fit
    return named
