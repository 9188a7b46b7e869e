"""Instruments that speak their wire protocols. They share no code with the drivers, so each checks the other."""
