"""Arrow columns as Polars can take them. It panics at some types, even unread ones."""

import zoneinfo

import polars as pl
import pyarrow as pa


def _is_named(zone: str) -> bool:
    try:
        zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return zone == "UTC"
    return True


def _safe_field(field: pa.Field) -> pa.Field:
    return field.with_type(safe_type(field.type))


def safe_type(kind: pa.DataType) -> pa.DataType:
    """The type with UTC for a zone such as +05:30, and floats for the widest decimals."""
    if pa.types.is_timestamp(kind) and kind.tz and not _is_named(kind.tz):
        return pa.timestamp(kind.unit, "UTC")
    if pa.types.is_decimal256(kind):
        return pa.float64()
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_dictionary(kind):
        inner = kind.value_type if pa.types.is_dictionary(kind) else kind.storage_type
        return kind if safe_type(inner) == inner else safe_type(inner)
    fields = [kind.field(i) for i in range(kind.num_fields)]
    safe = [_safe_field(field) for field in fields]
    if safe == fields:
        return kind
    if pa.types.is_map(kind):
        return pa.map_(_safe_field(kind.key_field), _safe_field(kind.item_field))
    return pa.struct(safe) if pa.types.is_struct(kind) else pa.large_list(safe[0])


def _holds_map(kind: pa.DataType) -> bool:
    inner = (kind.field(i).type for i in range(kind.num_fields))
    return pa.types.is_map(kind) or any(map(_holds_map, inner))


def may_panic(kind: pa.DataType) -> bool:
    """Whether Polars must not open a file with this type. Older PyArrow hides a map's zones."""
    return safe_type(kind) != kind or _holds_map(kind)


def to_series(values: pa.Array) -> pl.Series:
    """Convert a column of any type."""
    kind = safe_type(values.type)
    return pl.Series(values if kind == values.type else values.cast(kind))
