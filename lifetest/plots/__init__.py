"""Pictures of data, fits and posteriors."""
