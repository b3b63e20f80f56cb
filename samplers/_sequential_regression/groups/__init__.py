"""The steps that rows in clusters, units and time add to the sequential model."""
