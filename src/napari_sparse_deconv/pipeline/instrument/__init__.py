"""What the instrument did to a channel and to each of its volumes."""
