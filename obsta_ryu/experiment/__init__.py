"""The paper's evaluation: its studies, a sweep that runs them, and a report."""
