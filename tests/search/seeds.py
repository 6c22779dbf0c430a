"""The flag `--seeds` of both searches."""


def seeds_in(text):
    """Read a list of seeds and ranges, such as `0-99,512`."""
    spans = [part.split("-") for part in text.split(",")]
    return [seed for span in spans for seed in range(int(span[0]), int(span[-1]) + 1)]
