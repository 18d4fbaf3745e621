"""The files behind `dcpanel.datasets`. This folder is installed as `dcpanel.data`."""
