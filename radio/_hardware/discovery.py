"""Searching for radios. It reaches out to USB and the local network, so it runs only on request."""

from radio._hardware.libraries import import_adi, import_uhd


def find_plutos() -> dict[str, str]:
    """Return each IIO context's address, with its description."""
    return dict(import_adi()[1].scan_contexts())


def find_usrps() -> dict[str, str]:
    """Return each USRP's address, with its description."""
    uhd, found = import_uhd(), {}
    for device in uhd.find(""):
        keys = device.to_dict()
        place = "addr" if keys.get("addr") else "serial"
        address = ",".join(f"{key}={keys[key]}" for key in ("type", place) if keys.get(key))
        found[address] = keys.get("product", "USRP")
    return found
