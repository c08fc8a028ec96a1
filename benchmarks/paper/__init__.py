"""The experiments of Saito and Joachims (2022)."""
