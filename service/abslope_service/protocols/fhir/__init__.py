"""FHIR R4: one patient's resources in, a RiskAssessment out."""
