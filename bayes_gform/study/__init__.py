"""The frozen, validated description of an analysis."""
