"""Random models in awkward units, and their twins, judged by Clarabel on a well-scaled copy."""
