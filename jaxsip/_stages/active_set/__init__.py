"""The stage for dense rows and bounds."""
