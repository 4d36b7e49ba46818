"""What the fit of a multivariate log model adds: stability, moments and spillover."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from jaxvol.data import checks
from jaxvol.errors import InputError, suggest
from jaxvol.multivariate.first_step import LogModelStatistics
from jaxvol.multivariate.log.multi_unconditional import moments_of_fit, require_linear_in_logs
from jaxvol.multivariate.multi_fit import MultiFit
from jaxvol.results.hypothesis_tests import HypothesisTest
from jaxvol.results.report import figure
from jaxvol.results.unconditional import UnconditionalMoments
from jaxvol.stats import feedback


class MultiLogFit(MultiFit):
    """The ``MultiFit`` of a ``MultiLogGARCH`` or ``MultiLogARCH``, or of a CCC or DCC over one.

    In the equation of DAX, ``DAX.alpha[1]`` is its own term and ``DAX.alpha[1,CAC]`` that of CAC.
    Every attribute and method of ``MultiFit`` applies too.

    Attributes
    ----------
    elnz2, elnz2_std_err : pandas.Series
        Each series' estimate of E ln z², and its standard error.
    num_zeros : pandas.Series
        How many of each series' residuals are zero.
    spectral_radius : float
        The rate at which ln σ² forgets a shock.
    stable : bool
        Whether that is below 1.
    varma_loglikelihood : float
        What the fit of a ``MultiLogGARCH`` maximises.

    Examples
    --------
    The second series feeds the variance of the first, and the first does not feed the second.

    >>> import jaxvol as jv
    >>> model = jv.MultiLogARCH()
    >>> truth = {"omega": 0, "alpha[1]": [[0.2, 0.15], [0, 0.2]], "rho": [[1, 0.3], [0.3, 1]]}
    >>> returns = jv.simulate(model, truth, 1500, seed=0).to_frame().set_axis(["A", "B"], axis=1)
    >>> fit = jv.fit(model, returns)
    >>> fit.matrix("alpha[1]").round(2)
          A     B
    A  0.19  0.19
    B  0.02  0.18
    >>> fit.granger().pvalue.round(2).to_dict()
    {'A to B': 0.48, 'B to A': 0.0}
    >>> fit.stable
    True
    """

    @property
    def elnz2(self) -> "pd.Series[float]":
        """Each series' estimate of E ln z², which is −1.27 for normal errors."""
        return pd.Series(self._log_statistics.elnz2, self._y.columns, name="elnz2", copy=True)

    @property
    def elnz2_std_err(self) -> "pd.Series[float]":
        """The standard errors of ``elnz2``, each the root of var(z² − ln z²) / nobs."""
        return pd.Series(
            self._log_statistics.std_err, self._y.columns, name="elnz2_std_err", copy=True
        )

    @property
    def num_zeros(self) -> "pd.Series[int]":
        """How many of each series' residuals are zero, and so have no logarithm."""
        return pd.Series(self._log_statistics.zeros, self._y.columns, name="num_zeros", copy=True)

    @property
    def varma_loglikelihood(self) -> float:
        """What the fit of a ``MultiLogGARCH`` maximises: the normal log-likelihood of ln e²."""
        if math.isnan(self._log_statistics.objective):
            raise AttributeError(f"{self.model!r} is fitted equation by equation, not as a VARMA.")
        return self._log_statistics.objective

    def matrix(self, name: str) -> pd.DataFrame:
        """Return the coefficients of one lagged term in all the equations.

        Parameters
        ----------
        name : str
            The term, such as ``"alpha[1]"``.

        Returns
        -------
        pandas.DataFrame
            One row for each equation, and one column for each series whose past enters it.

        Raises
        ------
        InputError
            If the model has no such term that links the series.
        """
        entries = self._state.layout.entries.values()
        blocks = dict.fromkeys(e.block for e in entries if len(e.place) == 2 and e.block != "rho")
        if name not in blocks:
            raise InputError(f"name={name!r} is no matrix of this model. {suggest(name, blocks)}")
        return pd.DataFrame(
            self._state.layout.matrix(name, self._state.params), self._y.columns, self._y.columns
        )

    @cached_property
    def spectral_radius(self) -> float:
        """The rate at which ln σ² forgets a shock, from the companion matrix of alpha + beta.

        A moving average counts as equal shares on its lags, and an asymmetry term at half its size.
        """
        return feedback.spectral_radius(np.add(*self._state.layout.feedback(self._state.params)))

    @property
    def stable(self) -> bool:
        """Whether ``spectral_radius`` is below 1."""
        return self.spectral_radius < 1

    def moment_conditions(self, order: float = 2, *, tail_index: float = math.inf) -> pd.DataFrame:
        """Check whether each series' E|e|^order is known to be finite.

        The conditions are those of Proposition 2 in Sucarrat, Grønneberg and Escribano (2013). With
        ln σ² = Ψ[0] + Σ Ψ[i] ln z²[t-i], the moment is a product over lags of E Π |z|^power, where
        the powers are ``order`` times a row of Ψ[i]. A factor is finite if each power is above −1
        and the positive ones sum to less than the tail index. The errors' density must be bounded
        near zero.

        Parameters
        ----------
        order : float, default 2
            The order of the moment.
        tail_index : float, default inf
            The order at which the moments of z cease to exist, such as a t's ν.

        Returns
        -------
        pandas.DataFrame
            For each series, the ``lowest_power``, the ``highest_sum`` of positive powers at one
            lag, and whether the moment ``exists``. Equations that are not stable give NaN and
            False.

        Raises
        ------
        InputError
            If the model has an asymmetry or moving-average term that is not zero.
        """
        order = checks.number("order", order, positive=True)
        tail_index = checks.number("tail_index", tail_index, positive=True, infinite=True)
        require_linear_in_logs(self._state.layout, self._state.params)
        lowest = highest = np.full(len(self._y.columns), np.nan)
        if self.stable:
            powers = order * feedback.responses(*self._state.layout.feedback(self._state.params))
            lowest, highest = powers.min(axis=(0, 2)), np.maximum(powers, 0).sum(axis=2).max(axis=0)
        exists = (lowest > -1) & (np.maximum(highest, order) < tail_index)
        columns = {"lowest_power": lowest, "highest_sum": highest, "exists": exists}
        return pd.DataFrame(columns, self._y.columns)

    def unconditional_moments(
        self, *, orders: float | Iterable[float] = (2, 4), lags: int = 25
    ) -> dict[Hashable, UnconditionalMoments]:
        """Compute the moments of each series' shocks that the estimates imply.

        This is ``jaxvol.unconditional_moments`` at the estimates, with any regressors at their
        sample means. After a method that assumes no density, z has the joint distribution of the
        standardised residuals.

        Parameters
        ----------
        orders : float or sequence of float, default (2, 4)
            The s of E|e|^s.
        lags : int, default 25
            How many autocorrelations of e² to compute.

        Returns
        -------
        dict of UnconditionalMoments
            By series, the moments and autocorrelations, with the conditions for them to exist.

        Raises
        ------
        InputError
            If an asymmetry or moving-average term is not zero, or the correlations are dynamic.

        Examples
        --------
        >>> import jaxvol as jv
        >>> model = jv.MultiLogARCH()
        >>> truth = {"omega": 0, "alpha[1]": [[0.2, 0.3], [0, 0.2]], "rho": [[1, 0.5], [0.5, 1]]}
        >>> fit = jv.fit(model, jv.simulate(model, truth, 5000, seed=0).to_frame())
        >>> [round(moments.kurtosis, 1) for moments in fit.unconditional_moments().values()]
        [4.9, 3.2]
        """
        return moments_of_fit(self._state, orders, lags)

    def granger(
        self, cause: Hashable | Sequence[Hashable] | None = None, effect: Hashable | None = None
    ) -> HypothesisTest:
        """Test by Wald's test that the terms of ``cause`` in the variance of ``effect`` are zero.

        The test uses the fit's kind of covariance, and leaves out terms that are fixed.

        Parameters
        ----------
        cause : hashable or list of hashable, optional
            A series, or a list of them to test together. By default, each in turn.
        effect : hashable, optional
            A series. By default, each in turn.

        Returns
        -------
        HypothesisTest
            One test if both are given. Otherwise several, labelled as in ``"CAC to DAX"``.

        Raises
        ------
        InputError
            If no free term with a standard error links two different series.
        """
        labels, everyone = self._state.layout.labels, range(len(self._state.layout.labels))
        pairs: list[tuple[tuple[int, ...], int]] = [((j,), i) for j, i in permutations(everyone, 2)]
        if cause is not None:
            listed = cause if isinstance(cause, list) else [cause]
            sources = tuple(dict.fromkeys(self._column("cause", name) for name in listed))
            pairs = [(sources, i) for i in everyone if i not in sources]
        if effect is not None:
            pairs = [pair for pair in pairs if pair[1] == self._column("effect", effect)]
        tests = {
            f"{', '.join(labels[j] for j in sources)} to {labels[i]}": found
            for sources, i in pairs
            if (found := self._wald(sources, i))
        }
        if not tests:
            raise InputError(
                "There is nothing to test. cause and effect must be different series, linked by a "
                "term that is not fixed and has a standard error."
            )
        title = "Granger test of volatility spillover"
        if cause is not None and effect is not None:
            ((link, (statistic, df)),) = tests.items()
            return HypothesisTest(title, f"no spillover from {link}", statistic, df)
        table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df"])
        null = "the past of the first has no place in the variance of the second"
        return HypothesisTest(title, null, table["statistic"], table["df"])

    def _wald(self, sources: tuple[int, ...], effect: int) -> tuple[float, int] | None:
        """Return the statistic and degrees of freedom of one test, or None if it has no terms.

        ``sources`` and ``effect`` are the numbers of series.
        """
        links, entries = {(effect, j) for j in sources}, self._state.layout.entries
        for group in self._state.first.groups:
            chosen = np.array([entries[name].place in links for name in group.params])
            if not chosen.any():
                continue
            chosen &= np.diag(group.sensitivity.covariance) > 0
            if chosen.any():
                matrix = group.sensitivity.covariance[np.ix_(chosen, chosen)]
                errors = np.sqrt(np.diag(matrix))
                t = np.array(list(group.params.values()))[chosen] / errors
                # Constraints that tie the terms together leave fewer degrees of freedom.
                solved, _, rank, _ = np.linalg.lstsq(matrix / np.outer(errors, errors), t, 1e-10)
                return float(t @ solved), int(rank)
        return None

    @cached_property
    def _log_statistics(self) -> LogModelStatistics:
        assert self._state.first.log_statistics is not None
        return self._state.first.log_statistics()

    def _facts(self) -> list[tuple[str, str]]:
        radius = ("Spectral radius", figure(self.spectral_radius))
        return [*super()._facts(), radius, ("Zeros", f"{self.num_zeros.sum():,}")]

    def _notes(self) -> list[str]:
        facts = zip(self._state.layout.labels, self.elnz2, self.elnz2_std_err, strict=True)
        moments = "; ".join(f"{name} {figure(x)} ± {figure(error)}" for name, x, error in facts)
        notes = [*super()._notes(), f"E ln z²: {moments}."]
        if (excluded := self._state.first.excluded) is not None and excluded.any():
            notes.append(
                f"{excluded.sum():,} rows hold a zero, and are left out of the likelihood."
            )
        if not self.stable:
            notes.append("The equations are not stable: their spectral radius is not below 1.")
        return notes
