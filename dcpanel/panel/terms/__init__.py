"""A formula's terms, evaluated on the grid."""
