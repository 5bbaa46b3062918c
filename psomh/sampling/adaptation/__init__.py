"""The rules by which samplers tune themselves between compiled steps."""
