"""The quick sorts agree with NumPy's."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hushmeter.sorting import distinct, stable_order

# Some repeat, and some differ only on either side of a 16-bit digit's edge.
edges = st.sampled_from([0, 1, 5, 2**15, 2**16, 2**17, 2**40, 2**59, 2**63 - 1])
numbers = st.lists(edges | st.integers(-(2**63), 2**63 - 1), max_size=40)


@settings(deadline=None, derandomize=True)
@given(numbers)
def test_order_and_distinct_numbers(values):
    values = np.array(values, np.int64)
    assert stable_order(values).tolist() == np.argsort(values, kind="stable").tolist()
    _, *expected = np.unique(values, return_index=True, return_inverse=True)
    assert [a.tolist() for a in distinct(values)] == [a.tolist() for a in expected]
