"""The regressions that all sources share: θ, σ², diagrams and the usual day."""
