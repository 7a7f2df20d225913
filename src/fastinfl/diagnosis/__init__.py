"""The statistics of the report, once for every model. `survey.take_survey` is the way in."""
