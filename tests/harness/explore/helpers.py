"""What the tests of `explore` share."""

import pytest
from redis.backoff import NoBackoff
from redis.retry import Retry

from replnode.harness import ExplorationError


def anything(outcome):
    """The check of a test that looks at the report instead."""


def retrying(operation):
    return Retry(NoBackoff(), 3).call_with_retry(operation, lambda error: None)


def failing(cluster, run, check=anything, **options):
    with pytest.raises(ExplorationError) as found:
        cluster.explore(run, check, **options)
    assert str(found.value) == str(found.value.report)
    return found.value.report


def names(cases):
    return [case.name for case in cases]
