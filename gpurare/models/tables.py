"""The models that are a table: catastrophe events, and loans. They hold arrays, and no object for each row."""

import copy
import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import stats

from gpurare.core.arrays import Floats
from gpurare.core.cached import cached_property
from gpurare.core.limits import did_you_mean
from gpurare.core.remarks import remark, rows_named
from gpurare.errors import InputError
from gpurare.laws.events import EventLoss, digest
from gpurare.models.base import Model
from gpurare.models.covers import Cover
from gpurare.models.sums import Sum
from gpurare.text.columns import naming
from gpurare.text.fields import Fields, squeezed
from gpurare.text.grids import is_path

_EVENT_COLUMNS = {
    "rate": "Rate EventRate",
    "mean": "Mean Loss MeanLoss PerspValue",
    "std": "Std SD SDLoss StandardDev",
    "independent std": "StdDevI sdevi SDLossInd",
    "correlated std": "StdDevC sdevc SDLossCor",
    "exposure": "Exposure Exp ExpValue MaxLoss",
    "id": "EventId Event Id",
}
_LOAN_COLUMNS = {"exposure": "Exposure EAD", "pd": "PD", "lgd": "LGD", "id": "Id Loan LoanId Name"}
_ROUNDING = 1e-9  # by which a mean may pass its exposure


class _Table(Model):
    """What both tables share. Two are equal if they hold the same numbers."""

    ids: Any
    _source: str

    def _name(self, data: Any, keywords: dict[str, Any]) -> None:
        source = repr(Path(data).name) if is_path(data) else f"<{len(self.ids):,} rows>"
        named = "".join(f", {name}={value!r}" for name, value in keywords.items() if value is not None)
        self._set("_source", f"{type(self).__name__}({source}{named})")

    def parameters(self) -> Hashable:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._source

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Table) and other.parameters() == self.parameters()

    def __hash__(self) -> int:
        return hash(len(self.ids))

    def _under(self, cover: Cover) -> Self:
        if cover.condition is not None:
            raise InputError("per_payment does not go with each=True on a table, whose rows keep their rates")
        other = copy.copy(self)
        other._set("_source", f"a cover on each row of {self._source}")
        return other


class Events(_Table):
    """A year's loss from an event loss table: each event comes at its own Poisson rate.

    An event's loss is its exposure times a beta law with that mean and standard deviation; a gamma law if there is no
    exposure; and the mean if there is no spread.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        Up to a million rows.
    rate, mean, std, exposure : str or float, optional
        A heading, or one number for every row. By default the usual headings are looked for.
    sheet, encoding, where : optional
        As for `Empirical`.

    Examples
    --------
    >>> import gpurare as gr
    >>> storms = gr.Events({"rate": [0.1, 0.01], "mean": [2e6, 5e7], "std": [1e6, 3e7]})
    >>> round(gr.expected_value(storms).value, -2)
    700000.0
    """

    loss: EventLoss
    covers: tuple[Cover, ...] = ()  # on each event, innermost first

    def __init__(
        self,
        data: Any,
        *,
        rate: Any = None,
        mean: Any = None,
        std: Any = None,
        exposure: Any = None,
        sheet: str | None = None,
        encoding: str | None = None,
        where: dict[str, Any] | None = None,
    ):
        given = {"rate": rate, "mean": mean, "std": std, "exposure": exposure}
        with naming(data):
            fields = Fields(data, _EVENT_COLUMNS, given, sheet=sheet, encoding=encoding)
            fields.need("rate", "mean")
            table = fields.load("mean", where)
            self._set("ids", fields.ids("event"))
            rates, means = fields.numbers("rate", fraction=True), fields.numbers("mean")
            spreads = ["std"] if fields.has("std") else filter(fields.has, ("independent std", "correlated std"))
            stds = sum(map(fields.numbers, spreads), np.zeros(len(means)))
            exposures = fields.numbers("exposure") if fields.has("exposure") else np.full(len(means), np.inf)
            table.refuse(~np.isfinite(rates + means + stds), "the rate, the mean and the std must be finite")
            table.refuse(means > exposures * (1 + _ROUNDING), "the mean {} is above the exposure {}", means, exposures)
        means = np.minimum(means, exposures)
        with np.errstate(invalid="ignore"):
            is_wide = (stds > np.sqrt(means) * np.sqrt(exposures - means) * (1 + _ROUNDING)) & (rates > 0) & (means > 0)
        if is_wide.any():
            remark(
                f"{fields.grid.source}: {is_wide.sum():,} of {len(means):,} events have a spread that no beta law has "
                f"({rows_named(table.rows[is_wide].tolist())}). Each is taken as all of its exposure or nothing"
            )
        if (
            not fields.has("std")
            and (
                unread := [
                    name for name in fields.grid.names if squeezed(name).startswith(("std", "sd", "standard", "sigma"))
                ]
            )
            and not stds.any()
        ):
            remark(f"{fields.grid.source}: no event has a spread. If {unread[0]!r} holds it, give std={unread[0]!r}")
        self._name(data, given | {"sheet": sheet, "where": where})
        self._set("loss", EventLoss(self._source, rates, means, stds, exposures))

    def parameters(self) -> Hashable:
        return self.loss.parameters(), *(cover.payout for cover in self.covers)

    def _termwise(self, cover: Cover) -> Model:
        other = self._under(cover)
        other._set("covers", (*self.covers, cover.on(0.0)))
        return other

    def _event_ids(self) -> list[Any]:
        return [] if isinstance(self.ids, range) else [self.ids]

    @cached_property
    def _as_sum(self) -> Sum:
        law: Any = self.loss
        for cover in self.covers:
            law = cover.on(law)
        return Sum(law, stats.poisson(rate)) if (rate := float(self.loss.columns[0].sum())) else Sum(0.0, 0)

    def _reduced(self) -> Model:
        return self._as_sum


class Loans(_Table):
    """The loss of a loan book: each loan loses its exposure times its loss given default, or nothing.

    The loans are independent, unless `Dependent` joins them.

    Parameters
    ----------
    data : path, DataFrame or dict of columns
        Up to a million rows. Further columns may hold loadings for a copula.
    exposure, pd, lgd : str or float, optional
        A heading, or one number for every row. By default the usual headings are looked for, and with no column
        `lgd` is 1. ``2.5%`` is 0.025.
    sheet, encoding, where : optional
        As for `Empirical`.

    Examples
    --------
    >>> import gpurare as gr
    >>> book = gr.Loans({"exposure": [100, 250, 900], "pd": [0.1, 0.05, 0.02]}, lgd=0.5)
    >>> gr.value_at_risk(book, 0.99).value
    450.0
    """

    amounts: Floats
    chances: Floats
    _others: dict[str, Floats | str]  # the columns that may be loadings, or what is wrong with them

    def __init__(
        self,
        data: Any,
        *,
        exposure: Any = None,
        pd: Any = None,
        lgd: Any = None,
        sheet: str | None = None,
        encoding: str | None = None,
        where: dict[str, Any] | None = None,
    ):
        given, others = {"exposure": exposure, "pd": pd, "lgd": lgd}, dict[str, Floats | str]()
        with naming(data):
            fields = Fields(data, _LOAN_COLUMNS, given, sheet=sheet, encoding=encoding)
            fields.need("exposure", "pd")
            table = fields.load("exposure", where, places := fields.small_numbers())
            self._set("ids", fields.ids("loan"))
            exposures, chances = fields.numbers("exposure"), self._shares(fields, "pd")
            self._set("amounts", exposures * (self._shares(fields, "lgd") if fields.has("lgd") else 1.0))
            table.refuse(exposures == math.inf, "the exposure must be finite")
        for place in places:
            try:
                others[fields.grid.names[place]] = table.numbers(place, "the loading", fraction=True)
            except InputError as error:
                others[fields.grid.names[place]] = f"{fields.grid.source}: {error}"
        self._set("chances", chances)
        self._set("_others", others)
        self._name(data, given | {"sheet": sheet, "where": where})

    @staticmethod
    def _shares(fields: Fields, role: str) -> Floats:
        values = fields.numbers(role, fraction=True)
        name = fields.grid.names[fields.places[role]] if role in fields.places else ""
        if "%" in name and not any("%" in str(row.cell(fields.places[role])) for row in fields.grid.head):
            remark(f"{fields.grid.source}: the column {name!r} was read as per cent")
            values = values / 100
        fields.table.refuse(
            values > 1, f"the {role} is {{}}, which is not from 0 to 1: write 2.5% as 0.025, or with its sign", values
        )
        return values

    def column(self, name: str) -> Floats:
        """A further column of numbers up to 1 in size."""
        found = [own for key, own in self._others.items() if key == name] or [
            own for key, own in self._others.items() if squeezed(key) == squeezed(name)
        ]
        if not found:
            raise InputError(f"{self!r} has no column of loadings {name!r:.60}{did_you_mean(name, list(self._others))}")
        if isinstance(found[0], str):
            raise InputError(found[0])
        return found[0]

    def parameters(self) -> Hashable:
        return digest(self.amounts, self.chances, *(own for own in self._others.values() if not isinstance(own, str)))

    def _termwise(self, cover: Cover) -> Model:
        other = self._under(cover)
        other._set("amounts", cover.payout(self.amounts))
        if other.amounts.min() < 0:
            raise InputError("a cover on each loan cannot make a loss negative")
        return other
