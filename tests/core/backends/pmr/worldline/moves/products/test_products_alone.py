"""Clusters of products keep the exact distribution of worldlines."""

import pytest

from product_models import easy_axis, easy_plane, every_graph, j_q, j_q3, staggered_field
from worldline_alone import run_alone

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("model", [j_q, easy_plane, easy_axis, staggered_field, every_graph])
def test_four_sites(model):
    run_alone(model, [2] * 4, {"products": 1}).assert_exact(changed=0.7)


def test_six_sites():
    run_alone(j_q3, [2] * 6, {"products": 1}, chains=20_000).assert_exact(changed=0.7)
