"""Reading tables, the TraumaBase schema and the synthetic cohort."""
