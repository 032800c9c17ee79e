"""Speed, scale and set quality, beside peers. See docs/results.md."""
