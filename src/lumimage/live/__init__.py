"""Measurements that are still being taken: frames pushed from a rig, or dropped in a folder."""
