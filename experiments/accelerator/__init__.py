"""Checks and times jaxsip on the default device, which is meant to be an accelerator."""
