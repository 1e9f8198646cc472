"""The maps that users bring: fixed networks, reference maps and atlases."""
