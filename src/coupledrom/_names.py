"""Matching by name: the columns of a DataFrame, the index of a Series, the keys of a dict, and lists of names.

pandas is never imported to read one of its objects, so it stays optional.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from itertools import takewhile
from typing import Any

import numpy as np


def key(name: str) -> str:
    """What is left of a name when case, spacing and a spreadsheet's guarding apostrophe are ignored."""
    return " ".join(unicodedata.normalize("NFKC", name).removeprefix("'").casefold().split())


def labels_of(value: Any) -> tuple[str, ...] | None:
    """The names that `value` gives its entries or columns, if it is labelled with text."""
    if isinstance(value, Mapping):
        labels = list(value)
    elif hasattr(value, "iloc"):
        labels = list(value.columns if value.ndim == 2 else value.index)
    else:
        labels = list(value.dtype.names or ()) if isinstance(value, np.ndarray) else []
    return tuple(map(str, labels)) if any(isinstance(label, str) for label in labels) else None


def unlabelled(value: Any) -> Any:
    """A labelled `value` as an array with a last axis for the labels, in their own order. Anything else as it is."""
    if hasattr(value, "iloc"):
        inferred = value.infer_objects()
        kinds = inferred.dtypes if value.ndim == 2 else [inferred.dtype]
        # The dtypes of pandas that allow a missing value would give an array of objects.
        numeric = all(getattr(kind, "kind", "O") in "biuf" for kind in kinds)
        return value.to_numpy(np.float64, na_value=np.nan) if numeric else value.to_numpy()
    labels = labels_of(value)
    return value if labels is None else _picked(value, labels, range(len(labels)))


def by_name(value: Any, names: Sequence[str] | None, what: str) -> Any:
    """`value` with its entries or columns in the order of `names`, where both sides have names. Others are left out."""
    if names is None or (labels := labels_of(value)) is None:
        return value
    return _picked(value, labels, places_of(names, labels, what))


def matrix_by_name(value: Any, names: Sequence[str] | None, what: str) -> Any:
    """The same for the rows too, if `value` is a DataFrame whose index has names."""
    if names is not None and hasattr(value, "iloc") and value.ndim == 2 and (rows := labels_of(value.T)):
        value = value.iloc[places_of(names, rows, f"The index of {what}")]
    return by_name(value, names, what)


def places_of(wanted: Sequence[str], among: Sequence[str] | None, owner: str) -> list[int]:
    """Where each of the names `wanted` is `among` those of `owner`. An exact match settles a difference of case."""
    if among is None:
        raise ValueError(f"{owner} has no names, so {wanted[0]!r} cannot be found. Give it names, or use indices.")
    exact, alike, places = defaultdict(list), defaultdict(list), []
    for place, name in enumerate(among):
        exact[name].append(place)
        alike[key(name)].append(place)
    for name in wanted:
        found = exact.get(name) or alike.get(key(name))
        if not found:
            shown = ", ".join(among[:12]) + (", ..." if len(among) > 12 else "")
            raise ValueError(f"{owner} has no {name!r}. Its names are: {shown}.")
        if len(found) > 1:
            raise ValueError(f"{owner} has {name!r} {len(found)} times. Rename all but one.")
        places.append(found[0])
    return places


def entries_of(name: str, among: Sequence[str] | None, owner: str) -> list[int]:
    """The place of the entry `name`, or those of the part `name`, such as "load[0]" and "load[1]"."""
    keys = list(map(key, among or ()))
    inside = [place for place, one in enumerate(keys) if one.startswith((f"{key(name)}[", f"{key(name)}="))]
    return inside if inside and key(name) not in keys else places_of([name], among, owner)


def named_indices(value: Any, names: Sequence[str] | None, what: str) -> Any:
    """`value` with any names in it turned to indices. A labelled Boolean mask is put in the order of `names`."""
    owner = f"The list that {what} chooses from"
    if names is not None and (labels := labels_of(value)) is not None and is_mask(value):
        return np.array(places_of(labels, names, owner), dtype=np.int64)[np.asarray(unlabelled(value), dtype=bool)]
    if isinstance(value, str):
        return entries_of(value, names, owner)
    is_array = hasattr(value, "tolist") and getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U", "T")
    if not is_array and not isinstance(value, list | tuple | Set):
        return value
    entries = np.atleast_1d(value).tolist() if is_array else list(value)
    if not (texts := [entry for entry in entries if isinstance(entry, str)]):
        return entries if is_array else value
    exact = {name: [place] for place, name in enumerate(names or ())}
    places = {text: exact.get(text) or entries_of(text, names, owner) for text in texts}
    indices = [index for entry in entries for index in (places[entry] if isinstance(entry, str) else [entry])]
    return sorted(indices) if isinstance(value, Set) else indices


def is_mask(value: Any) -> bool:
    """Whether `value` is a list, an array, a Series or a dict of Booleans."""
    if isinstance(value, Mapping | list | tuple):
        entries = value.values() if isinstance(value, Mapping) else value
        return all(isinstance(entry, bool | np.bool_) for entry in entries)
    return str(getattr(value, "dtype", "")).endswith(("bool", "boolean"))


def dataframe(data: Any, index: Any = None, index_name: str | None = None, **options: Any) -> Any:
    """A pandas DataFrame."""
    try:
        import pandas
    except ImportError as error:
        raise ValueError("A DataFrame needs another package: pip install pandas") from error
    return pandas.DataFrame(data, pandas.Index(index, name=index_name) if index_name else index, **options)


def numbered(names: Sequence[str] | None, size: int, letter: str) -> Sequence[str]:
    """`names`, or without any the `letter` with each index: x0, x1 and so on."""
    return names or [f"{letter}{index}" for index in range(size)]


def split_unit(name: str) -> tuple[str, str]:
    """A name and its unit, which may be empty.

    >>> split_unit("flow rate [m3/s]"), split_unit("x[3]")
    (('flow rate', 'm3/s'), ('x[3]', ''))
    """
    found = re.fullmatch(r"(.*?)\s*\[([^\]]*[^\]\d,\s][^\]]*)\]|(.*?)\s+\(([^)]+)\)", name)
    return (name, "") if found is None else (found[1] or found[3] or "", found[2] or found[4])


def shared_name(names: Sequence[str]) -> tuple[str, str]:
    """What the `names` of one quantity at many places have in common, and their unit if they have just one.

    >>> shared_name(["prey at 1 [kg]", "prey at 2 [kg]"])
    ('prey', 'kg')
    """
    words, units = zip(*map(split_unit, names), strict=True)
    prefix = "".join(same[0] for same in takewhile(lambda same: len(set(same)) == 1, zip(*words, strict=False)))
    return re.sub(r"([\W_]+(at|[txi]))?[\W\d_]*$", "", prefix), units[0] if len(set(units)) == 1 else ""


def _picked(value: Any, labels: Sequence[str], places: Sequence[int]) -> Any:
    if hasattr(value, "iloc"):
        return unlabelled(value.iloc[:, list(places)] if value.ndim == 2 else value.iloc[list(places)])
    entries = list(value.values()) if isinstance(value, Mapping) else [value[label] for label in labels]
    parts = [entries[place] for place in places]
    parts = [np.asarray(one.detach().cpu() if hasattr(one, "detach") else unlabelled(one)) for one in parts]
    if len({part.shape for part in parts if part.ndim}) > 1:
        sizes = ", ".join(f"{labels[place]!r} {part.shape}" for place, part in zip(places, parts, strict=True))
        raise ValueError(f"Entries by name must be numbers, or columns of one length, but have the shapes {sizes}.")
    return np.stack(np.broadcast_arrays(*parts), -1)
