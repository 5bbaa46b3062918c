"""The terms that a formula states as calls: smooths, series, maps and processes."""
