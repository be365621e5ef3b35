"""The columns in which a tap changer or shunt has the voltage band that it keeps."""

BAND = ("regulated_bus", "min_regulated_vm_pu", "max_regulated_vm_pu")


def band_columns(bus: int, vm_pu: float, width_pu: float) -> dict[str, float]:
    """A band round a set-point."""
    return dict(zip(BAND, (bus, vm_pu - width_pu / 2, vm_pu + width_pu / 2), strict=True))
