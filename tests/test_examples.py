"""Each public class has an example, and it runs."""

import doctest
import inspect

import pytest

import ncca_scale
from ncca_scale import baselines

CLASSES = [
    each
    for module in (ncca_scale, baselines)
    for name in module.__all__
    if inspect.isclass(each := getattr(module, name))
]


@pytest.mark.filterwarnings("ignore::ncca_scale.NCCAWarning")
@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_the_example(kind):
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {}, kind.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0 == failed
