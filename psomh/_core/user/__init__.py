"""What turns the functions of a `Model` into a target."""
