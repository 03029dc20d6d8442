"""Groups of arrays as the bytes of a NetCDF-4 file. They are built in memory: HDF5 does not recover from a full disk.

xarray spends 5 ms on each variable, however small, which came to a tenth of a short run. So plain arrays go
straight into HDF5, laid out as xarray would have them.
"""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."


def netcdf_bytes(attributes: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> bytes | memoryview:
    return (directly if all(map(is_plain, groups.values())) else through_xarray)(attributes, groups)


def through_xarray(attributes: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> memoryview:
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups}).to_netcdf(engine="h5netcdf")


def is_plain(group: xr.Dataset) -> bool:
    return (
        all(isinstance(name, str) and name.replace(":", "_").isidentifier() for name in [*group.variables, *group.dims])
        and not group.attrs
        and all(any(set(each.dims) <= set(data.dims) for data in group.data_vars.values()) for each in _labels(group))
        and all(
            (each.dtype.kind in "bfiU" or all(isinstance(word, str) for word in each.values.flat))
            and each.size
            and each.dims
            and not (each.attrs or each.encoding)
            and (name not in group.dims or each.dims == (name,))
            for name, each in group.variables.items()
        )
    )


def _labels(group: xr.Dataset) -> list[xr.DataArray]:
    """The coordinates that are not dimensions."""
    return [group[name] for name in group.coords if name not in group.dims]


def directly(attributes: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> memoryview:
    import h5py

    content, dimensions = io.BytesIO(), 0
    with h5py.File(content, "w", track_order=True) as file:
        file.attrs.update({key: value if isinstance(value, str) else [value] for key, value in attributes.items()})
        for name, group in groups.items():
            numbers = {dimension: number for number, dimension in enumerate(group.dims, dimensions)}
            _write_group(file.create_group(name, track_order=True), group, numbers)
            dimensions += len(numbers)
        file.attrs["_NCProperties"] = np.bytes_(f"version=2,hdf5={h5py.version.hdf5_version},h5py={h5py.__version__}")
    return content.getbuffer()


def _write_group(target: Any, group: xr.Dataset, numbers: Mapping[Any, int]) -> None:
    """``numbers`` identify the dimensions within the whole file."""
    import h5py

    stored, labels = {}, _labels(group)
    for name, each in group.variables.items():
        values = each.values.astype({"b": np.int8, "U": object}.get(each.dtype.kind, each.dtype), copy=False)
        kind = h5py.string_dtype() if values.dtype == object else values.dtype
        blank = np.array([np.nan], kind) if values.dtype.kind == "f" else None
        stored[name] = target.create_dataset(name, data=values, dtype=kind, fillvalue=blank, track_order=True)
        stored[name].attrs["_Netcdf4Coordinates"] = np.array([numbers[dim] for dim in each.dims], np.int32)
        if blank is not None:
            stored[name].attrs["_FillValue"] = blank
        if each.dtype == bool:
            stored[name].attrs["dtype"] = "bool"
        own = sorted(str(label.name) for label in labels if set(label.dims) <= set(each.dims))
        if own and name in group.data_vars:
            stored[name].attrs["coordinates"] = " ".join(own)
    for dimension, size in group.sizes.items():
        if dimension not in stored:
            stored[dimension] = target.create_dataset(dimension, (size,), ">f4", track_order=True)
        stored[dimension].attrs["_Netcdf4Dimid"] = np.int32(numbers[dimension])
        stored[dimension].make_scale(dimension if dimension in group.variables else f"{_NO_VARIABLE}{size:10}")
    for name, each in group.variables.items():
        for axis, dimension in enumerate(each.dims if name not in group.dims else ()):
            stored[name].dims[axis].attach_scale(stored[dimension])
