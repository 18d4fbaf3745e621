"""From text to a frozen description of the model. Nothing here sees data."""
