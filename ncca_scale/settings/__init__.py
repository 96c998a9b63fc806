"""Private: the estimators' settings, for Python, the command line, job files and the tuner."""

from ncca_scale.settings.checks import (  # noqa: F401
    AUTO_DIMS,
    STORED_WEIGHTS,
    each,
    flag,
    from_json,
    neighbors,
    number,
    one_of,
    optional,
    seed_of,
    to_json,
    whole,
)
from ncca_scale.settings.table import GROUPS, SETTINGS, checked, implied_views  # noqa: F401
