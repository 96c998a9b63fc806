"""The memory that using a model takes, on each worker and on the driver."""

from dataclasses import dataclass

from ncca_scale.model import Model
from ncca_scale.model.arrays import size_of
from ncca_scale.runtime.job import Job
from ncca_scale.runtime.memory import check_driver
from ncca_scale.runtime.plan import BATCH_BYTES
from ncca_scale.runtime.use_plan import UseNeeds, check_use
from ncca_scale.stages.listing import array_names, entries_of
from ncca_scale.stages.smoother import KEYS, Smoother


@dataclass(frozen=True)
class Needs:
    """What a ``stage`` holds beyond embedding rows: in each ``task``, and on the ``driver``."""

    stage: str = "transform"
    task: int = 0
    driver: int = 0
    embeds: bool = True


def check_needs(job: Job, model: Model, needs: Needs, read_bytes: int = 0) -> None:
    """Refuse what does not fit. Reading the input holds ``read_bytes`` beyond its rows."""
    maps, pages, largest_page = model.once("sizes", lambda: _sizes(model))
    searches = model.info.get("search", {}).values() if needs.embeds else ()
    mapping = (
        read_bytes + 2 * maps + (4 * BATCH_BYTES + largest_page if searches else 3 * BATCH_BYTES)
    )
    if job.is_remote:
        compiled = needs.stage == "match" or any(each["compiled"] for each in searches)
        use = UseNeeds(mapping, needs.task, pages if searches else 0, compiled)
        check_use(needs.stage, job.resources, use)
    check_driver(needs.stage, needs.driver + (maps if job.is_remote else mapping + needs.task))


def sample_bytes(model: Model) -> int:
    """Return what the kept training rows take once they are read: float16 may become float64."""
    return 4 * size_of({n: a for n, a in model.arrays.contents.items() if "/sample/" in n})


def widest_view(model: Model) -> int:
    """Return its number of columns, with all their lags."""
    views = model.info["views"].values()
    lags = [len(view["window"]["offsets"]) if view.get("window") else 1 for view in views]
    return int(max(view["n_columns"] * count for view, count in zip(views, lags, strict=True)))


def _sizes(model: Model) -> tuple[int, int, int]:
    """Return the bytes of the views' maps, of their pages, and of the largest page."""
    contents, entries = model.arrays.contents, [entries_of(model, v) for v in model.info["views"]]
    sizes = {name: size_of({name: contents[name]}) for own in entries for name in array_names(own)}
    smoothers = [
        entry["arrays"] for own in entries for entry in own if entry["kind"] == Smoother.kind
    ]
    paged = [names[part] for names in smoothers for part in ("rows", KEYS, "table")]
    pages = sum(sizes[name] for name in paged)
    largest = max((sizes[name] // len(model.arrays.pages(name)) for name in paged), default=0)
    return sum(sizes.values()) - pages, pages, largest
