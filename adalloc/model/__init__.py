"""Campaigns, events, decisions, plans, money and time. Nothing here does I/O."""
