"""``PATH::NAME``: choosing one array out of a file that holds several."""

from collections.abc import Mapping, Sequence

from ncca_scale.errors import InputError

_MOST_LISTED = 30

Choices = Mapping[str, Sequence[int] | None]  # Names, and shapes where they are known.


def choose(name: str, member: str | None, choices: Choices) -> str:
    """Return ``member``, or else the only array, or the only one that is more than a value."""
    if member in choices:
        return str(member)
    tables = [key for key, shape in choices.items() if shape is None or max(shape, default=1) > 1]
    if member is None and 1 in (len(choices), len(tables)):
        return (tables or list(choices))[0]
    raise not_chosen(name, member, choices)


def not_chosen(name: str, member: str | None, choices: Choices, what: str = "array") -> InputError:
    if not choices:
        return InputError(f"{name} holds no arrays.")
    shown = [
        f"::{key}" + (f" ({'×'.join(map(str, shape))})" if shape else "")
        for key, shape in sorted(choices.items())
    ]
    shown[_MOST_LISTED:] = ["..."] * (len(shown) > _MOST_LISTED)
    problem = f"holds several {what}s" if member is None else f"has no {what} {member!r}"
    return InputError(f"{name} {problem}. End the path with one of: {', '.join(shown)}.")


def check_no_member(name: str, member: str | None) -> None:
    if member is not None:
        raise InputError(f"{name} is a single array. Remove ::{member} from the path.")
