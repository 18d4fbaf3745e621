"""Tests for a change in the slopes, and the search for its date."""
