"""The direct writer against xarray's."""

import io

import h5py
import numpy as np
import pytest
import xarray as xr

from bayes_gform.results import netcdf

ATTRIBUTES = {"format_version": 2, "about": "Größe, 身長 " * 20_000}


def opened(content):
    with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
        return tree.load()


def layout(content):
    """All that HDF5 holds of each variable, with each dimension's number replaced by its name."""
    found = {}
    with h5py.File(io.BytesIO(content)) as file:
        for group in file.values():
            names = {each.attrs["_Netcdf4Dimid"]: each.name for each in group.values() if each.is_scale}
            assert not found.keys() & names.keys()
            found |= dict.fromkeys(names)
            for each in group.values():
                attributes = {key: repr(value) for key, value in each.attrs.items() if not key.endswith("_LIST")}
                attributes.pop("_Netcdf4Dimid", None)
                attributes["_Netcdf4Coordinates"] = [names[n] for n in each.attrs.get("_Netcdf4Coordinates", ())]
                scales = [scale.name for axis in each.dims for scale in axis.values()]
                found[each.name] = each.dtype, each.shape, repr(each.fillvalue), scales, attributes
    return found


def test_a_result_is_written_as_xarray_writes_it(result):
    groups = {name: each for name, each in result._record.groups.items() if netcdf.is_plain(each)}
    assert {"estimates", "noisy", "bootstrap", "sample_stats"} <= groups.keys()
    groups["odd"] = xr.Dataset(
        {"x:y": (("a", "b"), np.array([[np.nan, np.inf], [-0.0, 1]], "f4").T), "words": ("a", ["", "naïve 身長"])},
        {"b": [0.5, 1.5], "label": ("b", ["p", "q"])},
    )
    assert netcdf.is_plain(groups["odd"])
    direct, plain = netcdf.directly(ATTRIBUTES, groups), netcdf.through_xarray(ATTRIBUTES, groups)
    xr.testing.assert_identical(opened(direct), opened(plain))
    assert layout(direct) == layout(plain)


@pytest.mark.parametrize(
    "group",
    [
        xr.Dataset({"x": ("a", np.array(["2020-01-01"], "M8[ns]"))}),
        xr.Dataset({"x": ("a", np.zeros(0))}),
        xr.Dataset({"x": 1.0}),
        xr.Dataset({"x": ("a", [1.0], {"units": "kg"})}),
        xr.Dataset({"x": ("a", [1.0])}, attrs={"sampler": "nuts"}),
        xr.Dataset({"x": ("a", [1.0])}, {"label": ("b", ["of nothing"])}),
        xr.Dataset({"a": (("b", "a"), [[1.0]])}),
        xr.Dataset({"x y": ("a", [1.0])}),
    ],
)
def test_whatever_is_not_plain_is_left_to_xarray(group):
    assert not netcdf.is_plain(group)
    xr.testing.assert_identical(opened(netcdf.netcdf_bytes({}, {"g": group}))["g"].to_dataset(), group)
