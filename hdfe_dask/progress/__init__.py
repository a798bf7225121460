"""Progress events and their displays."""
