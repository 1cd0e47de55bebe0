"""Speed and memory against plain scripts and peers. Run with ``make bench``."""
