"""Deaths and exposure from an insurer's or a pension fund's own records, one row for each policy."""

from mortjax.readers.policies.experience import from_records

__all__ = ["from_records"]
