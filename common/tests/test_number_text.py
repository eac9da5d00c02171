"""Numbers print as a person would write them."""

from math import inf, nan

import pytest

from shred_common.number_text import number_text, percent_text, ratio_text


@pytest.mark.parametrize(
    ("format_", "value", "text"),
    [
        (percent_text, 0.11794, "11.79%"),
        (percent_text, 2.5, "250%"),
        (percent_text, 186472169.3502, "over 1,000%"),
        (percent_text, -inf, "under -1,000%"),
        (percent_text, 3e-7, "under 0.01%"),
        (percent_text, 0.0, "0.00%"),
        (percent_text, nan, "undefined"),
        (number_text, 0.2, "0.2"),
        (number_text, 12346.0, "12,350"),
        (number_text, -0.00073412, "-0.0007341"),
        (number_text, -0.0, "0"),
        (number_text, 2.7e-7, "2.7e-7"),
        (number_text, 9.99999e11, "1e12"),
        (number_text, nan, "undefined"),
        (ratio_text, 1.0, "1.000"),
        (ratio_text, 34.567, "34.6"),
        (ratio_text, 0.0002, "0.0002"),
        (ratio_text, 912345.678, "over 1,000"),
    ],
)
def test_a_number_of_any_size_is_short_and_true(format_, value, text):
    assert format_(value) == text
