"""The feedback loop: states, nodes, channels and outputs that are solved for with the field, in both models."""
