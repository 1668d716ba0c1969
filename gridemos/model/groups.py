"""Which members are exchangeable, and so share a slope."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridemos.errors import InputError, Option

Label = int | str

#: The dimension of the slopes, one for each group of members.
GROUP = "group"

_CONTROL, _PERTURBED = "control", "perturbed"


def _label(value: Any) -> Label:
    """A label that JSON gives back unchanged."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bytes):
        return value.decode().strip()
    if isinstance(value, int | float) and float(value).is_integer():
        return int(value)
    return str(value)


def _member_labels(members: xr.DataArray) -> tuple[Label, ...]:
    labels = tuple(map(_label, members.values))
    if len(set(labels)) < len(labels):
        raise InputError(
            f"Member labels repeat along {members.name!r}: {list(labels)}. Give each member its "
            "own label, or use ",
            (Option("groups", "exchangeable"), "."),
        )
    return labels


def resolve_groups(
    groups: Any, members: xr.DataArray
) -> tuple[str, tuple[Label, ...], tuple[Label, ...]]:
    """The kind of grouping, the members' labels and the group of each."""
    if isinstance(groups, str) and groups == "exchangeable":
        return groups, (), ()
    labels = _member_labels(members)
    if isinstance(groups, str):
        if groups == "distinct":
            return groups, labels, labels
        if groups == "control":
            control = 0 if 0 in labels else "0" if "0" in labels else labels[0]
            ordered = (control, *(label for label in labels if label != control))
            return groups, ordered, (_CONTROL, *[_PERTURBED] * (len(labels) - 1))
        raise InputError(
            Option("groups", groups),
            " is not known. Choose 'exchangeable', 'distinct' or 'control', or "
            f"give a list with one label for each of the {len(labels)} members.",
        )
    assigned = _one_label_a_member(groups, labels, str(members.name))
    if len({type(label) for label in assigned}) > 1:
        assigned = tuple(map(str, assigned))
    return "labels", labels, assigned


def _one_label_a_member(groups: Any, labels: tuple[Label, ...], dim: str) -> tuple[Label, ...]:
    if isinstance(groups, xr.DataArray) and groups.dims == (dim,) and dim in groups.coords:
        groups = dict(zip(groups[dim].values, groups.values, strict=True))
    if isinstance(groups, Mapping):
        by_member = {_label(member): group for member, group in groups.items()}
        if by_member.keys() != set(labels):
            raise InputError(
                Option("groups"),
                f" names the members {list(by_member)}, but the forecast has {list(labels)}. "
                f"Give one group label for each of those.",
            )
        groups = [by_member[label] for label in labels]
    values = np.asarray(groups, dtype=object)
    if values.shape != (len(labels),) or pd.isna(values).any():
        raise InputError(
            Option("groups"),
            f" has {np.count_nonzero(pd.notna(values))} labels for the {len(labels)} members "
            f"{list(labels)}. Give one label a member, in that order.",
        )
    return tuple(map(_label, values))


def group_of_each_member(
    members: xr.DataArray, kind: str, trained: tuple[Label, ...], groups: tuple[Label, ...]
) -> np.ndarray:
    """The group index of each of a forecast's members, found by label."""
    if not trained:
        return np.zeros(members.size, np.int64)
    labels = _member_labels(members)
    order = list(dict.fromkeys(groups))
    index = {str(member): order.index(group) for member, group in zip(trained, groups, strict=True)}
    unknown = [label for label in labels if str(label) not in index]
    if unknown and kind != "control":
        raise InputError(
            f"The members {unknown} were not among those trained on, {list(trained)}. Drop or "
            f"relabel them, or fit again."
        )
    # Beside a control, any new member is one more perturbed member.
    return np.array([index.get(str(label), 1) for label in labels], np.int64)
