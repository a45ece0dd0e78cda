"""What a fast model is for: fitting, tracking, uncertainty and export. All of it runs from the model file alone."""
