"""Files and pipes as they flow: replayed, followed or read live."""
