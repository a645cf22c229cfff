"""Images, cameras, validated settings and errors: what every other layer speaks in."""
