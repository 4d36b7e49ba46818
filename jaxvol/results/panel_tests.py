"""Apply a test of one series to every series of a panel."""

from collections.abc import Callable, Hashable, Iterable

from jaxvol.errors import InputError
from jaxvol.results.hypothesis_tests import HypothesisTest, stacked


def each_series(
    names: Iterable[Hashable], test: Callable[[Hashable], HypothesisTest]
) -> HypothesisTest:
    """Join ``test(name)`` over the names. A series that it refuses gets NaN, and a note."""

    def test_or_reason(name: Hashable) -> HypothesisTest | str:
        try:
            return test(name)
        except InputError as error:
            return str(error)

    return stacked({name: test_or_reason(name) for name in names})
