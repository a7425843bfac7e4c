"""CDS Hooks 2.0: a card for the patient in view."""
