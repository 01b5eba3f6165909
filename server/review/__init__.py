"""Stored detections, what people make of their events, and the results over many sessions."""
