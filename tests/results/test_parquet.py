import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tuner.results.parquet import as_arrow

ITEMS = (st.floats(), st.integers(-(2**63), 2**63 - 1), st.booleans(), st.text())


def assert_as_pyarrow_would(values):
    ours, theirs = as_arrow(values), pa.array(values)
    ours.validate(full=True)
    assert (ours.type, repr(ours.to_pylist())) == (theirs.type, repr(theirs.to_pylist()))


@pytest.mark.parametrize("item", [*ITEMS, st.none() | st.floats(), st.just(1) | st.floats()])
@given(data=st.data())
def test_a_list_becomes_the_column_that_pyarrow_makes(item, data):
    assert_as_pyarrow_would(data.draw(st.lists(item, max_size=20)))


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "i1", "u8", "?", "M8[us]"])
@given(data=st.data(), stride=st.sampled_from([1, 2, -1]))
def test_an_array_does_too(dtype, data, stride):
    numbers = data.draw(arrays("i4" if dtype[0] == "M" else dtype, st.integers(0, 20)))
    assert_as_pyarrow_would(numbers.astype(dtype)[::stride])


def test_and_so_do_texts_and_arrays_with_gaps():
    for values in (
        np.array(["ok", "", "spun_up", "été"]),
        np.array(["a", None], object),
        np.array(["a", "b"], object),
        np.ma.masked_array([1.0, 2.0], [True, False]),
    ):
        assert_as_pyarrow_would(values)
