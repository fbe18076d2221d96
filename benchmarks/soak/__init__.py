"""Random models in awkward units, judged by Clarabel on a well-scaled twin."""
