"""Courses, their exercises, and what students hand in."""
