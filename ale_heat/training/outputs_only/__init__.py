"""A model without a field: the same model, on an excerpt of the mesh whose size does not follow the mesh's."""
